"""A game at given times, evaluated in the fastest and the safest way that it allows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfgflow.derivatives import at_least, for_autograd, weighted_gradient
from mfgflow.errors import InputError
from mfgflow.games.base import Game, defines, jumps_of
from mfgflow.games.controls import actions_of, control_count
from mfgflow.games.dynamics import FAST_FORMS, METHODS, Dynamics, takers_of_q, time_arguments
from mfgflow.model.minimiser import FAR, Minimiser
from mfgflow.model.probes import spread
from mfgflow.resources import IN_CACHE

LEAST_MASS = 1e-20
"""A method that is not finite at an empty state is shown this in place of a smaller mass."""


@dataclass(frozen=True)
class Methods:
    """How a game's methods are to be called."""

    own: tuple[str, ...]
    """Those that the game defines. mfgflow derives the others."""
    timed: Mapping[str, str]
    """Those that take the time, each with its name for it."""
    take_q: frozenset[str]
    """Those that take the aggregates."""
    singular: frozenset[str] = frozenset()
    """Those that are not finite at some empty state, such as a cost with log mu."""

    @classmethod
    def of(cls, game: Game) -> "Methods":
        own, take_q = tuple(name for name in METHODS if defines(game, name)), takers_of_q(game)
        if take_q and (
            others := [*(x for x in FAST_FORMS if x in own), *["actions"] * bool(actions_of(game))]
        ):
            raise InputError(
                f"A game with an aggregate cannot have {others[0]}, since q is solved for from a "
                "best control that is continuous. Leave one of them out."
            )
        # A best control or a faster form that is inherited was not written for the actions.
        return cls(("rates", "cost") if actions_of(game) else own, time_arguments(game), take_q)


class Snapshot(Dynamics):
    """It takes a game's faster forms where there are any, keeps singular methods finite, and asks
    the `minimiser`, if there is one, for the best control."""

    t: Tensor

    def __init__(
        self, game: Game, t: Tensor, methods: Methods, minimiser: Minimiser | None = None
    ) -> None:
        super().__init__(game, jumps_of(game), t, methods.timed, methods.take_q)
        self.methods, self.minimiser = methods, minimiser

    def call(self, name: str, x: Tensor, mu: Tensor) -> Tensor:
        if name not in self.methods.singular:
            return super().call(name, x, mu)
        floored = super().call(name, x, at_least(mu, LEAST_MASS))
        if name not in ("rates", "drift"):
            return floored
        # The floor would seed an outbreak in an empty state, so what is finite is kept exactly.
        return floored + (super().call(name, x, mu) - floored).detach().nan_to_num(0, 0, 0)

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        if self.minimiser is None:
            return self.call("best_control", u, mu)
        return self.minimiser(self, u, mu)

    def deviating(self, u: Tensor, mu: Tensor) -> Self:
        """The game of one player, in a population mu that plays the best control for u."""
        return self

    def iterating(self) -> Self:
        """The game for a caller that asks until u and mu settle, so that what the best control
        depends on need only settle along with them."""
        return self

    def on_trial(self, mu: Tensor) -> Self:
        """The game of one player in some population, for trials that must not minimise anything."""
        return self.holding(self.aggregates(self.any_control(mu), mu)) if self.take_q else self

    def any_control(self, like: Tensor) -> Tensor:
        """Controls (controls, games, times) that the game allows, the same for every game."""
        shares = spread(like.new_empty(control_count(self.game), 1, like.shape[2]))
        if actions := actions_of(self.game):
            control = like.new_tensor(actions.values)[(shares * len(actions.values)).long()]
        else:
            ends = self.bounds(like) or (like.new_zeros(()), like.new_ones(()))
            low, high = (end.clamp(-FAR, FAR) for end in ends)
            width = torch.where(high - low < FAR / 2, high - low, 1)
            control = torch.where(low > -FAR, low, (high - width).clamp_max(0)) + width * shares
        return control.expand(-1, *like.shape[1:])

    def shown(self, control: Tensor) -> Tensor:
        """A control as the game's author lays it out."""
        return control

    def externality(self, control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        """What one more player in each state costs the others, whose control stays as it is."""
        return external_cost(
            lambda x: self.pre_hamiltonian(for_autograd(control), for_autograd(u), x), mu
        )

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        return self._form(Dynamics.hamiltonian, u, mu)

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        return self._form(Dynamics.drift, u, mu)

    def exit_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        return self._form(Dynamics.exit_rates, u, mu)

    def _form(
        self, derived: Callable[[Dynamics, Tensor, Tensor], Tensor], u: Tensor, mu: Tensor
    ) -> Tensor:
        """The game's faster form of that name, or else the derived one. That is evaluated for a
        few times at once where the game has far more jumps than states."""
        if derived.__name__ in self.methods.own:
            return self.call(derived.__name__, u, mu)
        times = max(1, IN_CACHE // max(1, len(self.jumps) * u.shape[1]))
        if times >= u.shape[2] or len(self.jumps) <= 2 * len(u) or self.q is not None:
            return derived(self, u, mu)
        t = self.t.expand(u.shape[1:]) if self.timed else u[0]
        blocks = zip(t.split(times, 1), u.split(times, 2), mu.split(times, 2), strict=True)
        return torch.cat([derived(self.at(own), *pair) for own, *pair in blocks], 2)


def external_cost(cost: Callable[[Tensor], Tensor], mu: Tensor) -> Tensor:
    """sum_y mu(y) d cost(y) / d mu(x), for a cost (d, games, times) that is a function of mu."""
    masses = mu + LEAST_MASS
    return weighted_gradient(cost, masses, masses)
