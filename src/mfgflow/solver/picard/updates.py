"""Rules for the next guess of mu in the Picard loop."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.model.problem import Problem

_MEMORY = 12
"""The iterations from which Anderson acceleration extrapolates."""
_FAST = 0.4
"""While the gap shrinks by this factor, plain iteration is cheaper than extrapolating."""
_PROGRESS, _PATIENCE = 0.95, 4
"""A gap that has not shrunk by this factor for so many iterations has stalled."""
_SETBACK = 2.0
"""A gap this many times its best shows that the extrapolation went wrong."""
_SHORTEST_STEP = 1e-3
_SETTLED, _ROUNDING = 1e-7, 1e-10
"""Below the first gap a slow iteration starts no acceleration, and below the second no restart."""
_RIDGE, _TINY = 1e-8, 1e-28
"""Relative and absolute regularisation of the least squares, whose rows become dependent."""


@dataclass
class Iteration:
    """What the Picard loop knows about each game; its tensors are (games,)."""

    count: Tensor
    residual: Tensor
    """The larger of the last change of u and the gap between mu and its guess."""
    step: Tensor
    """The share of the new flow that rule `auto` takes."""
    coupling: Tensor
    """How far u moves for a move of the guess; at least one."""
    independent: bool
    """Whether each game must take the very steps that it would take alone. Where there may be
    several equilibria, its neighbours in the batch would otherwise decide which one it reaches."""

    @classmethod
    def start(cls, problem: Problem) -> "Iteration":
        ones = torch.ones_like(problem.eta[:, 0])
        count = torch.zeros_like(ones, dtype=torch.long)
        return cls(
            count, ones * torch.inf, ones, ones, len(problem) > 1 and not problem.is_monotone
        )

    def __getitem__(self, games: Tensor) -> "Iteration":
        tensors = self.count, self.residual, self.step, self.coupling
        count, residual, step, coupling = (values[games] for values in tensors)
        return Iteration(count, residual, step, coupling, self.independent)


@dataclass
class Constant:
    """guess <- delta guess + (1 - delta) mu. Each rule is called with the two and their gap."""

    iteration: Iteration
    damping: float

    def __call__(self, guess: Tensor, mu: Tensor, gap: Tensor) -> Tensor:
        return mu.lerp(guess, self.delta(self.iteration.count.to(mu.dtype)[:, None]))

    def delta(self, k: Tensor) -> Tensor | float:
        return self.damping


class Decaying(Constant):
    def delta(self, k: Tensor) -> Tensor:
        return self.damping / k


class FictitiousPlay(Constant):
    def delta(self, k: Tensor) -> Tensor:
        return 1 - 1 / k


class Anderson:
    """Plain iteration while that contracts quickly, then Anderson acceleration.

    A game whose gap grows forgets its history and takes a shorter step, so that the rule falls
    back on damping where the map is too far from linear to extrapolate.
    """

    def __init__(self, iteration: Iteration, damping: float) -> None:
        self.iteration = iteration
        self.best = torch.full_like(iteration.step, torch.inf)
        self.stalled = torch.zeros_like(iteration.step)
        self.active = self._joined(iteration.step < 1)
        self.last: tuple[Tensor, Tensor] | None = None
        self.moves: list[Tensor] = []
        self.changes: list[Tensor] = []

    def __call__(self, guess: Tensor, mu: Tensor, gap: Tensor) -> Tensor:
        was_active = self.active
        self.active = self._joined(was_active | ((gap > _FAST * self.best) & (gap > _SETTLED)))
        self.stalled = torch.where(gap < _PROGRESS * self.best, 0, self.stalled + 1)
        restart = ((gap > _SETBACK * self.best) | (self.stalled >= _PATIENCE)) & (gap > _ROUNDING)
        self.best = torch.where(restart, gap, torch.minimum(self.best, gap))
        if not self.active.any():
            return mu
        restart &= self.active
        self.stalled.masked_fill_(restart, 0)
        step = torch.where(restart, self.iteration.step / 2, self.iteration.step)
        self.iteration.step = step.clamp_min(_SHORTEST_STEP)
        point, residual = (y.transpose(0, 1).flatten(1) for y in (guess, mu - guess))
        step = self.iteration.step[:, None]
        new = point + step * residual
        if self.last is not None:
            self.moves = [*self.moves[1 - _MEMORY :], point - self.last[0]]
            self.changes = [*self.changes[1 - _MEMORY :], residual - self.last[1]]
            for past in (*self.moves[:-1], *self.changes[:-1]) if restart.any() else ():
                past.masked_fill_(restart[:, None], 0)
            for latest in (self.moves[-1], self.changes[-1]) if self.iteration.independent else ():
                latest.mul_(was_active[:, None])
            changes = torch.stack(self.changes, 1)
            weights = _least_squares(changes, residual)[:, None]
            new -= (weights @ torch.stack(self.moves, 1))[:, 0] + step * (weights @ changes)[:, 0]
        self.last = point, residual
        return new.unflatten(1, (len(mu), -1)).transpose(0, 1).contiguous()

    def _joined(self, active: Tensor) -> Tensor:
        """Once one game extrapolates, the others gain from it at no further cost."""
        return active if self.iteration.independent else active.any().expand_as(active)


RULES: dict[str, Callable[[Iteration, float], Callable[[Tensor, Tensor, Tensor], Tensor]]] = {
    "auto": Anderson,
    "constant": Constant,
    "decaying": Decaying,
    "fictitious_play": FictitiousPlay,
}


def _least_squares(rows: Tensor, target: Tensor) -> Tensor:
    """The combination (games, m) of rows (games, m, n) nearest to target (games, n)."""
    gram = rows @ rows.mT
    ridge = _RIDGE * gram.diagonal(dim1=1, dim2=2) + _TINY
    solution = torch.linalg.solve_ex(gram + ridge.diag_embed(), rows @ target[..., None])
    return solution.result[..., 0].nan_to_num(0, 0, 0)
