"""The pre-Hamiltonian as a function of the control alone, with its slopes from autograd."""

from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games.controls import control_count
from mfgflow.games.dynamics import Dynamics
from mfgflow.resources import IN_CACHE

FAR = 1e6
"""This stands for an infinite bound."""
_INSET = 1e-12
"""Slopes are taken this far inside the box, since that of a log a is infinite on its bound."""


class Objective:
    """Arrays are (controls, games, times). Only a `tracked` one passes gradients to u and mu."""

    def __init__(self, game: Dynamics, u: Tensor, mu: Tensor, tracked: bool = False) -> None:
        # Cloned, since autograd cannot keep what was made in inference mode.
        self.u, self.mu = (y if tracked else y.detach().clone() for y in (u, mu))
        if game.q is not None and not tracked:
            game = game.holding(game.q.detach().clone())
        self.game, self.gains, self.tracked = game, game.jumps.gains(self.u), tracked
        self.shape = (control_count(game.game), *u.shape[1:])
        ends = game.bounds(u) or (u.new_full((), -FAR), u.new_full((), FAR))
        low, high = torch.broadcast_tensors(*(end.clamp(-FAR, FAR) for end in ends))
        self.bounds = low, high
        inset = _INSET * (high - low).clamp_max(1)
        self.inner = (low + inset).detach(), (high - inset).detach()

    @property
    def centre(self) -> Tensor:
        """The middle of the box, or a point one step from its finite bound."""
        low, high = self.inner
        near = torch.zeros_like(low).clamp(low + 1, high - 1)
        return torch.where(high - low < FAR / 2, (low + high) / 2, near)

    def middle(self) -> Tensor:
        """Every control at the `centre`."""
        return self.centre.expand(self.shape).clone()

    def on_bounds(self, control: Tensor) -> Tensor:
        (low, high), inner = self.bounds, self.inner
        return torch.where(
            control <= inner[0], low, torch.where(control >= inner[1], high, control)
        )

    def values(self, control: Tensor) -> Tensor:
        """The pre-Hamiltonian, (d, games, times)."""
        change = self.game.rates(control, self.mu) * self.gains
        return self.game.jumps.sum_by_source(change) + self.game.cost(control, self.mu)

    def slope(self, control: Tensor, weights: Tensor | None = None, graph: bool = False) -> Tensor:
        """The slope of the sum over the states, each with its weight (d, 1, 1) if given."""
        with torch.enable_grad():
            control = control if graph else _as_leaf(control)
            rates, cost = self.game.rates(control, self.mu), self.game.cost(control, self.mu)
            seeds = [self.gains, cost.new_ones(()).expand_as(cost)]
            if weights is not None:
                source = self.game.jumps.ends(control.device)[0]
                seeds = [self.gains * weights[source], weights.expand_as(cost)]
            pairs = zip((rates.expand_as(self.gains), cost), seeds, strict=True)
            outputs = [pair for pair in pairs if pair[0].requires_grad]
            if not outputs:
                return torch.zeros_like(control)
            found, seeds = map(list, zip(*outputs, strict=True))
            options: dict[str, Any] = {"create_graph": graph, "materialize_grads": True}
            return torch.autograd.grad(found, control, seeds, **options)[0]

    def repeated(self, count: int) -> "Objective":
        """The objective with its points so many times over, side by side in time."""
        game = self.game.repeated(self.u, count)
        return Objective(game, self.u.repeat(1, 1, count), self.mu.repeat(1, 1, count))

    def at_each(self, controls: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the slopes at several controls, stacked on a first axis. The game is
        called for many of them at once."""
        found = []
        for part in controls.split(max(1, IN_CACHE // (self.gains.numel() + self.u.numel()))):
            wide = self.repeated(len(part))
            control = part.permute(1, 2, 0, 3).flatten(2)
            both = torch.cat([wide.values(control), wide.slope(control)])
            found.append(both.unflatten(2, (len(part), -1)).movedim(2, 0))
        values, slopes = torch.cat(found).split([len(self.u), self.shape[0]], 1)
        return values, slopes

    def curvatures(self, control: Tensor, masks: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The slope, and the product of the Hessian with each mask."""
        with torch.enable_grad():
            control = _as_leaf(control)
            slope = self.slope(control, graph=True)
            options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
            columns = [
                torch.autograd.grad(slope, control, mask.to(slope.dtype), **options)[0]
                if slope.requires_grad
                else torch.zeros_like(slope)
                for mask in masks
            ]
        return slope if self.tracked else slope.detach(), columns


def _as_leaf(control: Tensor) -> Tensor:
    try:
        return control.detach().requires_grad_()
    except RuntimeError:
        raise InputError(
            "torch.func cannot go through a best control that is found numerically. Use "
            "torch.autograd.functional.jacobian, or define best_control."
        ) from None
