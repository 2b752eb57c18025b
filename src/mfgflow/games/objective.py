"""The cost to go as a function of the control alone, and what its shape allows a minimiser."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games import binding, dynamics
from mfgflow.games.probes import probe_times, probes

if TYPE_CHECKING:
    from mfgflow.games.base import Game

FAR = 1e6
"""What stands for an infinite bound."""
_INSET = 1e-12
"""Slopes are taken this far inside the box, since that of a log a is infinite on its bound."""
_NOISE = 1e-9
_TRIED_GAMES = 64
"""With varied constants, the structure is tried at fewer points of each game beyond so many."""


class Objective:
    """Arrays are (controls, games, times). Only a `tracked` one passes gradients to u and mu."""

    def __init__(self, game: "Game", u: Tensor, mu: Tensor, tracked: bool = False) -> None:
        # Cloned, since autograd cannot keep what was made in inference mode.
        self.u, self.mu = (y if tracked else y.detach().clone() for y in (u, mu))
        self.game, self.gains, self.tracked = game, dynamics.gains(game, self.u), tracked
        self.shape = (getattr(game, "controls", len(self.gains)), *u.shape[1:])
        low, high = (_as_tensor(end, u).clamp(-FAR, FAR) for end in game.control_bounds or ())
        self.bounds = low, high
        inset = _INSET * (high - low).clamp_max(1)
        self.inner = (low + inset).detach(), (high - inset).detach()

    def middle(self) -> Tensor:
        """Of the box, or a step from its finite bound."""
        low, high = self.inner
        near = torch.zeros_like(low).clamp(low + 1, high - 1)
        return torch.where(high - low < FAR / 2, (low + high) / 2, near).expand(self.shape).clone()

    def on_bounds(self, control: Tensor) -> Tensor:
        (low, high), inner = self.bounds, self.inner
        return torch.where(
            control <= inner[0], low, torch.where(control >= inner[1], high, control)
        )

    def values(self, control: Tensor) -> Tensor:
        """(d, games, times)"""
        change = self.game.rates(control, self.mu) * self.gains
        return dynamics.sum_by_source(self.game, change) + self.game.cost(control, self.mu)

    def slope(self, control: Tensor, weights: Tensor | None = None, graph: bool = False) -> Tensor:
        """Of the sum over the states, in which each has a weight (d, 1, 1) if those are given."""
        with torch.enable_grad():
            control = control if graph else control.detach().requires_grad_()
            rates, cost = self.game.rates(control, self.mu), self.game.cost(control, self.mu)
            seeds = [self.gains, cost.new_ones(()).expand_as(cost)]
            if weights is not None:
                source = dynamics.jump_ends(self.game, control.device)[0]
                seeds = [self.gains * weights[source], weights.expand_as(cost)]
            pairs = zip((rates.expand_as(self.gains), cost), seeds, strict=True)
            outputs = [pair for pair in pairs if pair[0].requires_grad]
            if not outputs:
                return torch.zeros_like(control)
            found, seeds = map(list, zip(*outputs, strict=True))
            options: dict[str, Any] = {"create_graph": graph, "materialize_grads": True}
            return torch.autograd.grad(found, control, seeds, **options)[0]

    def curvatures(self, control: Tensor, masks: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The slope, and the product of the Hessian with each mask."""
        with torch.enable_grad():
            control = control.detach().requires_grad_()
            slope = self.slope(control, graph=True)
            options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
            columns = [
                torch.autograd.grad(slope, control, mask.to(slope.dtype), **options)[0]
                if slope.requires_grad
                else torch.zeros_like(slope)
                for mask in masks
            ]
        return slope if self.tracked else slope.detach(), columns


@dataclass
class Structure:
    owner: Tensor
    """(controls,): the state that each control belongs to."""
    rank: Tensor
    """Its place among the controls of that state."""
    most: int
    """The most controls that a state has."""
    coupled: bool
    """Whether the best value of one control depends on another."""
    convex: bool
    closed: bool
    """Whether the cost is finite on the bounds, as a log a is not."""


def structure_of(game: "Game", device: torch.device) -> Structure:
    """Found by trying the game with its present constants."""
    constants = [getattr(game, name) for name in dynamics.constant_names(game)]
    key = [device, *(id(x) if isinstance(x, Tensor) else x for x in constants)]
    known = dynamics.memory(game)
    if known.get("structure", (None,))[0] != key:
        games = max((len(x) for x in constants if isinstance(x, Tensor)), default=1)
        known["structure"] = key, _try(game, games, device), constants  # which keeps the ids theirs
    return known["structure"][1]


def _try(game: "Game", games: int, device: torch.device) -> Structure:
    stride = 1 if games <= _TRIED_GAMES else 7
    u, mu = (y.flatten(1)[:, None, ::stride].to(device).expand(-1, games, -1) for y in probes(game))
    objective = Objective(binding.at(game, probe_times(game, u)), u, mu)
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(3, *objective.shape, generator=generator, dtype=u.dtype, device="cpu")
    first, second, coin = draws.to(device)
    middle = objective.middle()
    low, high = (end.clamp(middle - 10, middle + 10) for end in objective.bounds)
    a, b = low.lerp(high, 0.01 + 0.98 * first), low.lerp(high, (1.2 * second - 0.1).clamp(0, 1))
    try:
        slope = objective.slope(a)
    except RuntimeError as error:
        raise InputError(
            f"Autograd cannot follow rates and cost ({str(error).splitlines()[0]:.100}). Write "
            "them with torch functions and none in place, or define best_control."
        ) from error
    owner = _owners(game, objective, a, slope)
    counts = torch.zeros_like(u[:, 0, 0], dtype=torch.long).index_add_(0, owner, owner * 0 + 1)
    rank = owner.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[owner]

    inside, size = b.clamp(*objective.inner), _NOISE * (1 + slope.abs())
    partly = objective.slope(torch.where(coin < 0.5, a, inside))
    coupled = bool((((partly - slope).abs() > size) & (coin < 0.5)).any())
    at_a, at_b = objective.values(a), objective.values(b)
    tangent = at_a.index_add(0, owner, slope * (b - a))
    convex = not (at_b < tangent - _NOISE * (1 + at_a.abs())).any()
    if not coupled:
        convex = convex and not ((objective.slope(inside) - slope) * (b - a).sign() < -size).any()
    if not convex and (coupled or (objective.bounds[1] - objective.bounds[0]).max() >= FAR / 2):
        raise InputError(
            "The cost to go is not convex in controls that are coupled or have no bound, so its "
            "least value cannot be found reliably. Define best_control."
        )
    closed = all(objective.values(end.expand_as(a)).isfinite().all() for end in (low, high))
    return Structure(owner, rank, int(counts.max()), coupled, convex, closed)


def _owners(game: "Game", objective: Objective, control: Tensor, slope: Tensor) -> Tensor:
    """With each state weighted by its number, a control's slope is multiplied by its state's."""
    numbers = torch.arange(len(objective.u), dtype=slope.dtype, device=slope.device)[:, None, None]
    weighted = objective.slope(control, numbers).nan_to_num(0, 0, 0).flatten(1)
    slope = slope.nan_to_num(0, 0, 0).flatten(1)
    owner = ((weighted * slope).sum(1) / slope.square().sum(1).clamp_min(1e-300)).round()
    gap = (weighted - owner[:, None] * slope).abs().amax(1)
    for shared in torch.nonzero(gap > _NOISE * len(numbers) * slope.abs().amax(1))[:1, 0].tolist():
        raise InputError(
            f"control[{shared}] acts in several states, but a player chooses anew in each state. "
            "Give each state a control of its own; by default control[j] is that of jump j."
        )
    return owner.long()


def _as_tensor(value: float | Tensor, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((), value)
