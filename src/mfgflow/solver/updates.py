"""Rules for the next guess of mu in the Picard loop."""

from dataclasses import dataclass

import torch
from torch import Tensor

RULES = ("auto", "constant", "decaying", "fictitious_play")
_MEMORY = 12


@dataclass
class Iteration:
    """What the Picard loop knows about each game; all fields are (games,)."""

    count: Tensor
    residual: Tensor
    """The larger of the last change of u and the gap between mu and its guess."""
    step: Tensor
    """The share of the new flow that rule `auto` takes."""
    coupling: Tensor
    """How far u moves for a move of the guess; at least one."""

    @classmethod
    def start(cls, eta: Tensor) -> "Iteration":
        ones = torch.ones_like(eta[:, 0])
        return cls(torch.zeros_like(ones, dtype=torch.long), ones * torch.inf, ones, ones)

    def __getitem__(self, games: Tensor) -> "Iteration":
        return Iteration(**{name: values[games] for name, values in vars(self).items()})


class Damping:
    """guess <- delta guess + (1 - delta) mu, with delta set by the iteration's number k."""

    def __init__(self, rule: str, damping: float, iteration: Iteration) -> None:
        self.rule, self.damping, self.iteration = rule, damping, iteration

    def __call__(self, guess: Tensor, mu: Tensor, gap: Tensor) -> Tensor:
        if self.rule == "constant":
            return mu.lerp(guess, self.damping)
        k = self.iteration.count.to(mu.dtype)[:, None]
        return mu.lerp(guess, self.damping / k if self.rule == "decaying" else 1 - 1 / k)


class Anderson:
    """Plain iteration while that contracts quickly, then Anderson acceleration.

    A game whose gap grows forgets its history and takes a shorter step, so that the rule falls
    back on damping where the map is too far from linear to extrapolate.
    """

    def __init__(self, iteration: Iteration) -> None:
        self.iteration = iteration
        self.best = torch.full_like(iteration.step, torch.inf)
        self.stalled = torch.zeros_like(iteration.step)
        self.active = bool((iteration.step < 1).any())
        self.last: tuple[Tensor, Tensor] | None = None
        self.moves: list[Tensor] = []
        self.changes: list[Tensor] = []

    def __call__(self, guess: Tensor, mu: Tensor, gap: Tensor) -> Tensor:
        self.active = self.active or bool(((gap > 0.4 * self.best) & (gap > 1e-7)).any())
        self.stalled = torch.where(gap < 0.95 * self.best, 0, self.stalled + 1)
        restart = ((gap > 2 * self.best) | (self.stalled >= 4)) & (gap > 1e-10)
        self.best = torch.where(restart, gap, torch.minimum(self.best, gap))
        if not self.active:
            return mu
        self.stalled[restart] = 0
        self.iteration.step = torch.where(restart, self.iteration.step / 2, self.iteration.step)
        self.iteration.step.clamp_(min=1e-3)
        point, residual = (y.transpose(0, 1).flatten(1) for y in (guess, mu - guess))
        step = self.iteration.step[:, None]
        new = point + step * residual
        if self.last is not None:
            self.moves = [*self.moves[1 - _MEMORY :], point - self.last[0]]
            self.changes = [*self.changes[1 - _MEMORY :], residual - self.last[1]]
            for past in (*self.moves[:-1], *self.changes[:-1]):
                past[restart] = 0
            changes = torch.stack(self.changes, 1)
            weights = _least_squares(changes, residual)[:, None]
            new -= (weights @ torch.stack(self.moves, 1))[:, 0] + step * (weights @ changes)[:, 0]
        self.last = point, residual
        return new.unflatten(1, (len(mu), -1)).transpose(0, 1).contiguous()


def _least_squares(rows: Tensor, target: Tensor) -> Tensor:
    """The combination (games, m) of rows (games, m, n) nearest to target (games, n)."""
    gram = rows @ rows.mT
    ridge = 1e-8 * gram.diagonal(dim1=1, dim2=2) + 1e-28
    solution = torch.linalg.solve_ex(gram + ridge.diag_embed(), rows @ target[..., None])
    return solution.result[..., 0].nan_to_num(0, 0, 0)
