"""What all solvers share: their settings, their advice, and solving in chunks."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_choice, require_count, require_number
from mfgflow.model.problem import Function, Problem
from mfgflow.solver.picard.loop import Picard
from mfgflow.solver.picard.updates import RULES
from mfgflow.solver.solution import Answer, Solution
from mfgflow.solver.status import Status, divide, stage
from mfgflow.solver.time.paths import Paths


@dataclass(kw_only=True)
class Solver(ABC):
    """The base of the solvers, with the settings of Picard iteration over a batch of games.

    `update` is the rule for the next guess of mu. With auto it is plain iteration, and then
    Anderson acceleration. With constant, the share `damping` of the old guess is kept, and with
    decaying the share damping / k in iteration k. fictitious_play takes the mean of all flows.

    `tolerance` bounds the last change of u and mu. It defaults to 1e-7, or to 1e-4 for
    fictitious play, whose gap falls only like 1 / k.
    """

    update: str = "auto"
    damping: float = 0.0
    tolerance: float | None = None
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        require_choice("update", self.update, RULES)
        require_number("damping", self.damping, at_least=0, below=1)
        require_number("tolerance", self.stop_at, at_least=1e-10, at_most=1)
        require_count("max_iterations", self.max_iterations)
        if self.update == "auto" and self.damping > 0:
            self.update = "constant"

    @property
    def stop_at(self) -> float:
        if self.tolerance is not None:
            return self.tolerance
        return 1e-4 if self.update == "fictitious_play" else 1e-7

    @torch.no_grad()
    def solve(self, problem: Problem, start: Paths | None = None) -> Solution:
        """Solve one chunk. `start` is the first guess of mu, by default eta."""
        return self.solve_from(problem, Solution.first_guess(problem, start))

    @abstractmethod
    def solve_from(self, problem: Problem, guess: Solution) -> Solution:
        """The same from a guess of both u and mu."""

    @abstractmethod
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        """What a player could gain (games,) by leaving the solution's control."""

    @abstractmethod
    def chunk_size(self, problem: Problem) -> int:
        """How many games to solve at once."""

    def check(self, problem: Problem) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `InputError` if this solver is bound to fail on the problem."""

    def inexact(self, solution: Solution) -> Tensor:
        """The games (games,) that converged, but whose estimated error is more than was asked."""
        return torch.zeros_like(solution.converged)

    def solve_in_chunks(self, problem: Problem, start: Paths | None = None) -> Solution:
        return self.in_chunks(self.solve, problem, start)

    @stage
    def in_chunks(
        self,
        solve: Callable[[Problem, Paths | None], Solution],
        problem: Problem,
        start: Paths | None,
    ) -> Solution:
        size = self.chunk_size(problem)
        divide([min(size, len(problem) - first) for first in range(0, len(problem), size)])
        parts = (slice(first, first + size) for first in range(0, len(problem), size))
        return Solution.joined([solve(problem[x], start and start[x]) for x in parts])

    def advice(self, status: Status) -> str:
        """What to change for games that stopped with this status."""
        if status == Status.NON_FINITE_VALUE:
            return (
                "Look in the game for a division by zero, the log of an empty state, a control "
                "that has no bound, or an aggregate that jumps with q."
            )
        if status == Status.NOT_THE_OPTIMUM:
            return "The plan costs more than another flow that is known. Give a start."
        return f"Raise solver.max_iterations (now {self.max_iterations}) or solver.tolerance."

    def explain(self, statuses: Tensor) -> str:
        """Each status other than `converged` among these, with its advice."""
        failed = [Status(number) for number in statuses.unique().tolist() if number]
        return " ".join(f"{status.text.capitalize()}: {self.advice(status)}" for status in failed)

    def picard(self) -> Picard:
        return Picard(self.update, self.damping, self.max_iterations)


def until_nothing_is_new(problem: Problem, solve: Callable[[], Answer]) -> Answer:
    """`Problem.relearning`, for a batch in which some games may fail."""
    solution = problem.relearning(solve, partial(_converged_paths, problem))
    if solution.converged.all():
        return solution
    # A game may have failed for what its last iterate shows. But that iterate can be far from any
    # solution, so a fault that turns up along it is not the game's.
    model = copy.copy(problem.model)
    try:
        if problem.learn_from(solution.u.at, solution.mu.at):
            return until_nothing_is_new(problem, solve)
    except InputError:
        problem.model = model
    return solution


def _converged_paths(problem: Problem, solution: Answer) -> tuple[Function, Function]:
    """u and mu, with zero and eta in the place of the games that failed."""
    kept = solution.converged[:, None]
    return (
        lambda t: solution.u.at(t).where(kept, 0),
        lambda t: solution.mu.at(t).where(kept, problem.initial),
    )
