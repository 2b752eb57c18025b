"""The Picard loop, and what all solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from mfgflow.errors import require_choice, require_count, require_number
from mfgflow.games.problem import Problem
from mfgflow.solver.collocation import distance
from mfgflow.solver.paths import Paths
from mfgflow.solver.updates import RULES, Anderson, Damping, Iteration

_INNER_SHARE = 0.05
"""Each solve is carried this far below the last residual: more is wasted on a wrong guess."""


class Scheme(Protocol):
    """A discretisation. Each solve returns its result and a bound on what it left unsolved."""

    def backward(self, mu: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]: ...

    def forward(self, u: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass
class Solution:
    """The equilibria of a batch; `converged` and `iterations` are (games,)."""

    u: Paths
    mu: Paths
    converged: Tensor
    iterations: Tensor


@dataclass(kw_only=True)
class Solver(ABC):
    """Picard iteration over a batch of games.

    `update` is auto (plain, then Anderson acceleration where that is slow), constant (delta =
    damping), decaying (delta = damping / k) or fictitious_play (the mean of all flows so far).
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
    def solve(self, problem: Problem, start: Tensor | None = None) -> Solution:
        """Solve one chunk. `start` (games, d) is the first guess of mu, by default eta."""

    @abstractmethod
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        """What a player could gain (games,) by leaving the solution's control."""

    @abstractmethod
    def chunk_size(self, problem: Problem) -> int:
        """How many games to solve at once."""

    def check(self, problem: Problem) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `InputError` if this solver is bound to fail on the problem."""

    def chunks(self, problem: Problem) -> Iterator[slice]:
        size = self.chunk_size(problem)
        return (slice(start, start + size) for start in range(0, len(problem), size))

    def advice(self) -> str:
        """The settings to change when games do not converge."""
        if self.update == "auto":
            remedy = "try solver.update=constant solver.damping=0.95"
        else:
            remedy = "try solver.update=auto solver.damping=0, or a larger solver.damping"
        limit = f"solver.max_iterations (now {self.max_iterations})"
        return f"Raise {limit} or solver.tolerance, or {remedy}."

    def iterate(
        self,
        scheme: Scheme,
        state: tuple[Tensor, Tensor, Tensor],
        iteration: Iteration,
        tolerance: Tensor,
        most: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Advance (u, mu, guess of mu) until all games are within `tolerance`, or `most` times."""
        u, mu, guess = state
        auto = self.update == "auto"
        update = Anderson(iteration) if auto else Damping(self.update, self.damping, iteration)
        change = gap = iteration.residual.clamp_max(2)
        iteration.residual = torch.full_like(change, torch.inf)
        floor, move, u_left = tolerance / 4, iteration.residual, iteration.residual
        for _ in range(min(most, self.max_iterations - int(iteration.count.max()))):
            iteration.count += iteration.residual > tolerance
            unsolved = u_left
            new, u_left = scheme.backward(guess, u, torch.maximum(_INNER_SHARE * change, floor))
            change, u = distance(new, u), new
            # Under strong coupling, a small gap in mu is a large error in u.
            seen = (change > 10 * (tolerance + unsolved + u_left)) & (move > 0)
            iteration.coupling = torch.where(seen, change / move, iteration.coupling).clamp(1, 1e3)
            mu_floor = floor / iteration.coupling
            mu, mu_left = scheme.forward(u, mu, torch.maximum(_INNER_SHARE * gap, mu_floor))
            gap = distance(mu, guess)
            error = torch.maximum(gap, mu_left) * iteration.coupling
            iteration.residual = torch.stack([change, u_left, error]).amax(0)
            if not (iteration.residual > tolerance).any():  # a NaN is not waited for
                break
            guess, old = update(guess, mu, gap), guess
            move = gap if guess is mu else distance(guess, old)
        return u, mu, guess


def first_state(
    problem: Problem, start: Tensor | None, nodes: int
) -> tuple[Tensor, Tensor, Tensor]:
    """(u, mu, guess of mu), constant in time."""
    guess = problem.initial if start is None else start.T[..., None]
    u, mu = (y.expand(-1, -1, nodes).contiguous() for y in (problem.terminal(guess), guess))
    return u, mu, mu
