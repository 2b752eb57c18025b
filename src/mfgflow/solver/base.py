"""What all solvers share: their settings, and the solution that they give."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_choice, require_count, require_number
from mfgflow.model.problem import Function, Problem
from mfgflow.solver.newton.box import MixedControl
from mfgflow.solver.picard.loop import Picard
from mfgflow.solver.picard.updates import RULES
from mfgflow.solver.status import Status
from mfgflow.solver.time.paths import Paths, Pieces, parts_of


@dataclass
class Solution:
    """The equilibria of a batch; `converged` and `iterations` are (games,)."""

    u: Paths | Pieces
    mu: Paths | Pieces
    converged: Tensor
    iterations: Tensor
    status: Tensor | None = None
    """The number of each game's `Status`; without it, a failure is an iteration limit."""
    controls: dict[int, MixedControl] = field(default_factory=dict)
    """Those of the mixed equilibria, by position. They do not follow from u."""
    error: Tensor | None = None
    """An estimate of each game's largest error in u or mu, if the solver makes one."""

    @property
    def statuses(self) -> Tensor:
        return ~self.converged * Status.ITERATION_LIMIT if self.status is None else self.status

    @property
    def mixed(self) -> Tensor:
        mixed = torch.zeros_like(self.converged)
        for position in self.controls:
            mixed[position].fill_(True)
        return mixed

    def member(self, game: int) -> "Solution":
        """That of one game."""
        one = slice(game, game + 1)
        u, mu = (
            next(part[games == game] for games, part in parts_of(paths) if (games == game).any())
            for paths in (self.u, self.mu)
        )
        controls = {0: self.controls[game]} if game in self.controls else {}
        flags = self.converged[one], self.iterations[one], self.statuses[one]
        return Solution(u, mu, *flags, controls, None if self.error is None else self.error[one])

    @classmethod
    def joined(cls, solutions: "list[Solution]") -> "Solution":
        """Those of several batches, one after another."""
        counts = [len(solution.converged) for solution in solutions]
        positions = torch.arange(sum(counts), device=solutions[0].converged.device).split(counts)
        return cls.placed([*zip(positions, solutions, strict=True)])

    @classmethod
    def placed(cls, parts: "list[tuple[Tensor, Solution]]") -> "Solution":
        """Those of a batch, from the solutions of its games at given positions."""
        u, mu = (
            Pieces([(at[i], x) for at, part in parts for i, x in parts_of(getattr(part, name))])
            for name in ("u", "mu")
        )
        order = torch.cat([positions for positions, _ in parts]).argsort()
        converged, iterations, status = (
            torch.cat([getattr(part, name) for _, part in parts])[order]
            for name in ("converged", "iterations", "statuses")
        )
        controls = {int(at[i]): x for at, part in parts for i, x in part.controls.items()}
        errors = [part.error for _, part in parts if part.error is not None]
        error = torch.cat(errors)[order] if len(errors) == len(parts) else None
        return cls(u, mu, converged, iterations, status, controls, error)


@dataclass(kw_only=True)
class Solver(ABC):
    """Picard iteration over a batch of games.

    `update` is auto (plain, then Anderson acceleration, and for `Accurate` then Newton's method),
    constant (delta = damping), decaying (delta = damping / k) or fictitious_play (the mean of all
    flows so far).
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

    @abstractmethod
    def solve(self, problem: Problem, start: Paths | None = None) -> Solution:
        """Solve one chunk. `start` is the first guess of mu, by default eta."""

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

    def in_chunks(
        self,
        solve: Callable[[Problem, Paths | None], Solution],
        problem: Problem,
        start: Paths | None,
    ) -> Solution:
        size = self.chunk_size(problem)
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


def until_nothing_is_new(problem: Problem, solve: Callable[[], Solution]) -> Solution:
    """Solve again as long as the solution shows something about the games that the solve did not
    allow for, such as a second well of the cost that only their own flows meet."""
    solution = solve()
    while problem.learn_from(*_converged_paths(problem, solution)):
        solution = solve()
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


def _converged_paths(problem: Problem, solution: Solution) -> tuple[Function, Function]:
    """u and mu, with zero and eta in the place of the games that failed."""
    kept = solution.converged[:, None]
    return (
        lambda t: solution.u.at(t).where(kept, 0),
        lambda t: solution.mu.at(t).where(kept, problem.initial),
    )
