"""The choices of a game with finite actions, and its mixed strategies.

A state with m controls, each of which takes K values, has K^m choices. The digits of a choice's
number, in base K, are the actions of that state's controls. A mixed strategy gives each choice of
each state a weight, as (choices * d, games, times), and its rates and costs are the weighted means.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games.controls import actions_of, control_count
from mfgflow.games.dynamics import Dynamics
from mfgflow.model.minimiser.structure import ranks, shared_control
from mfgflow.resources import IN_CACHE

_MOST_CHOICES = 1024
_IDLE = -1


@dataclass(frozen=True, eq=False)
class ActionTable:
    """Its tensors lie on the CPU."""

    values: tuple[float, ...]
    owner: Tensor
    """The state that each control belongs to. One that does nothing stays at the first action."""
    d: int

    def __post_init__(self) -> None:
        most = int(self.owner[self.owner != _IDLE].bincount(minlength=1).max())
        if len(self.values) ** most > _MOST_CHOICES:
            raise InputError(
                f"A state has {most} control(s) of {len(self.values)} actions, which is more than "
                f"{_MOST_CHOICES} choices. Use fewer, or control_bounds."
            )

    @cached_property
    def counts(self) -> Tensor:
        """How many choices each state has, (d,)."""
        return len(self.values) ** self.owner[self.owner != _IDLE].bincount(minlength=self.d)

    @cached_property
    def table(self) -> Tensor:
        """The action of each control under each choice, (choices, controls)."""
        base, choices = len(self.values), torch.arange(int(self.counts.max()), device="cpu")
        is_used = self.owner != _IDLE
        digits = choices[:, None] // base ** (ranks(self.owner) * is_used) % base * is_used
        return torch.tensor(self.values, dtype=torch.float64, device="cpu")[digits]

    def joined(self, other: "ActionTable") -> "ActionTable":
        """What holds for the games and points of both."""
        return replace(self, owner=self.owner.maximum(other.owner))

    def each(self, game: Dynamics, name: str, mu: Tensor) -> Tensor:
        """The game's rates or its cost under every choice, (choices, rows, games, times)."""
        return _under_each(game, name, self.table.to(mu), mu)

    def best(self, game: Dynamics, u: Tensor, mu: Tensor) -> Tensor:
        """The pure strategy that takes the choice with the least pre-Hamiltonian; of equals, the
        first."""
        with torch.no_grad():
            change = (self.each(game, "rates", mu) * game.jumps.gains(u)).transpose(0, 1)
            costs = game.jumps.sum_by_source(change).transpose(0, 1) + self.each(game, "cost", mu)
            choice = costs.argmin(0) % self.counts.to(u.device)[:, None, None]
            return torch.zeros_like(costs).scatter_(0, choice[None], 1).flatten(0, 1)

    def mean(self, mix: Tensor) -> Tensor:
        """The mean action of each control under a mixed strategy, (controls, games, times)."""
        weights = mix.unflatten(0, (-1, self.d))[:, self.owner.clamp_min(0).to(mix.device)]
        return (weights * self.table.to(mix)[..., None, None]).sum(0)


@torch.no_grad()
def find_action_table(game: Dynamics, mu: Tensor) -> ActionTable:
    """Each control is changed by itself, to see which state's rates or cost follow it."""
    actions, count = actions_of(game.game), control_count(game.game)
    assert actions is not None
    values, d = mu.new_tensor(actions.values), len(mu)
    acts = torch.zeros(count, d, dtype=torch.bool, device=mu.device)

    def answers(controls: Tensor) -> Tensor:
        return torch.cat([_under_each(game, name, controls, mu) for name in ("cost", "rates")], 1)

    # The others take each action in turn, since one control may matter only beside another.
    states = torch.cat([torch.arange(d, device=mu.device), game.jumps.ends(mu.device)[0]])
    size = max(1, IN_CACHE // (len(states) * mu[0].numel()))
    for value, other in zip(values, values.roll(1), strict=True):
        before = answers(value.expand(1, count))
        for part in torch.arange(count, device=mu.device).split(size):
            is_changed = part[:, None] == torch.arange(count, device=mu.device)
            after = answers(torch.where(is_changed, other, value))
            same = torch.isclose(after, before, rtol=1e-12, atol=0, equal_nan=True)
            control, row = torch.nonzero(~same.flatten(2).all(2), as_tuple=True)
            acts[part[control], states[row]] = True
    for shared in torch.nonzero(acts.sum(1) > 1)[:1, 0].tolist():
        raise shared_control(shared)
    return ActionTable(
        actions.values, torch.where(acts.any(1), acts.byte().argmax(1), _IDLE).cpu(), d
    )


def _under_each(game: Dynamics, name: str, controls: Tensor, mu: Tensor) -> Tensor:
    """One call of the game for several controls (count, controls), side by side in time."""
    count, (_, games, times) = len(controls), mu.shape
    played = controls.T.repeat_interleave(times, 1)[:, None].repeat(1, games, 1)
    values = game.repeated(mu, count).call(name, played, mu.repeat(1, 1, count))
    return values.expand(-1, games, count * times).unflatten(2, (count, times)).movedim(2, 0)
