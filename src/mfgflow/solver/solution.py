"""What a solver or one of its methods makes of a batch of games."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from mfgflow.model.problem import Problem
from mfgflow.solver.newton.box import MixedControl
from mfgflow.solver.status import Status
from mfgflow.solver.time.paths import Paths, Pieces, parts_of, selected

_NEAR_START = 1e-3
"""The error that a given start is taken to have. Rougher first solves could leave its basin."""


class _Answer(Protocol):
    @property
    def u(self) -> Paths | Pieces: ...

    @property
    def mu(self) -> Paths | Pieces: ...

    @property
    def converged(self) -> Tensor: ...


Answer = TypeVar("Answer", bound=_Answer)
"""A `Solution`, or a steady state, whose u and mu are the same at all times."""


@dataclass
class Solution:
    """The equilibria of a batch, and the last iterate of each game that has not converged.
    `converged` and `iterations` are (games,)."""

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
    methods: Sequence[str] = ()
    """The name of the method that gave each game's u and mu, if the solver tells."""

    @classmethod
    def first_guess(cls, problem: Problem, start: Paths | None) -> "Solution":
        """mu is the start, or else stays at eta, and u stays at the terminal cost."""
        T, ones = problem.horizon, torch.ones_like(problem.eta[:, 0])
        mu = Paths.constant(T, problem.eta) if start is None else start
        final = problem.initial if start is None else start.at(ones.new_full((1,), T)).clamp_min(0)
        u = Paths.constant(T, problem.terminal(final).expand_as(final)[..., 0].T)
        error = ones * (torch.inf if start is None else _NEAR_START)
        return cls(u, mu, ones < 0, 0 * ones.long(), None, {}, error, ["first guess"] * len(ones))

    @property
    def is_near(self) -> bool:
        """Whether this guess comes from a start, and so picks among several equilibria."""
        return self.error is not None and bool(self.error.isfinite().all())

    @property
    def statuses(self) -> Tensor:
        return ~self.converged * Status.ITERATION_LIMIT if self.status is None else self.status

    @property
    def mixed(self) -> Tensor:
        mixed = torch.zeros_like(self.converged)
        for position in self.controls:
            mixed[position].fill_(True)
        return mixed

    def of(self, games: Tensor) -> "Solution":
        """That of the games at these positions, which are in increasing order."""
        if len(games) == len(self.converged):
            return self
        listed = games.tolist()
        return Solution(
            selected(self.u, games),
            selected(self.mu, games),
            self.converged[games],
            self.iterations[games],
            self.statuses[games],
            {new: self.controls[old] for new, old in enumerate(listed) if old in self.controls},
            None if self.error is None else self.error[games],
            [self.methods[game] for game in listed if self.methods],
        )

    def member(self, game: int) -> "Solution":
        """That of one game."""
        return self.of(self.iterations.new_full((1,), game))

    @classmethod
    def joined(cls, solutions: "list[Solution]") -> "Solution":
        """Those of several batches, one after another."""
        counts = [len(solution.converged) for solution in solutions]
        positions = torch.arange(sum(counts), device=solutions[0].converged.device).split(counts)
        return cls.placed([*zip(positions, solutions, strict=True)])

    @classmethod
    def placed(cls, parts: "list[tuple[Tensor, Solution]]") -> "Solution":
        """Those of a batch, from the solutions of its games at given positions."""
        if len(parts) == 1:
            return parts[0][1]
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
        names = [name for _, part in parts for name in part.methods]
        methods = [names[game] for game in order.tolist()] if len(names) == len(order) else ()
        return cls(u, mu, converged, iterations, status, controls, error, methods)
