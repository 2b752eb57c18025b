"""What follows from a game's control, rates and cost.

With the rates Q(x, y, a, mu) and the running cost f(x, a, mu), a player in state x has

    the pre-Hamiltonian  L(x, a) = f(x, a, mu) + sum_y Q(x, y, a, mu) (u(y) - u(x)),
    the Hamiltonian      H(x) = L(x, a*), where the best control a* minimises L,

and a population that plays a* has the drift

    dmu(x)/dt = sum_y mu(y) Q(y, x, a*, mu) - mu(x) sum_y Q(x, y, a*, mu).

The rates, the cost and the best control may also depend on aggregates q of the others' controls. A
player takes those as given, and in equilibrium q = aggregate(a*, mu).

Arrays are (states, jumps or controls, games, times).
"""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from mfgflow.derivatives import for_autograd
from mfgflow.errors import InputError
from mfgflow.games.controls import bounds_of
from mfgflow.games.jumps import Jumps

FAST_FORMS = ("hamiltonian", "drift", "exit_rates")
METHODS = ("best_control", "rates", "cost", *FAST_FORMS)


def takers_of_q(game: object) -> frozenset[str]:
    """The methods that take the aggregates. Without an `aggregate`, q is no special name."""
    if not callable(getattr(game, "aggregate", None)):
        return frozenset()
    return frozenset(x for x in METHODS if any(y.name == "q" for y in _further(game, x)))


def time_arguments(game: object) -> dict[str, str]:
    """The methods of a game that take the time, each with its name for it."""
    has_q = bool(takers_of_q(game))
    return {
        name: third.name
        for name in (*METHODS, *["aggregate"] * has_q)
        for third in [x for x in _further(game, name) if not (has_q and x.name == "q")][:1]
        if third.kind in (third.POSITIONAL_OR_KEYWORD, third.KEYWORD_ONLY)
        and (third.name in ("t", "time") or third.default is third.empty)
    }


def _further(game: object, name: str) -> list[inspect.Parameter]:
    """A method's parameters after its two arrays."""
    return [*inspect.signature(getattr(game, name)).parameters.values()][2:]


class Dynamics:
    """A game at the times `t`, which broadcast against (games, times). The methods that `timed`
    names are given those times, and those in `take_q` the aggregates, so that all methods here take
    two arrays."""

    q: Tensor | None = None
    """The aggregates (k, games, times) if they are held, whatever control is played."""

    def __init__(
        self,
        game: Any,
        jumps: Jumps,
        t: Tensor | None,
        timed: Mapping[str, str],
        take_q: frozenset[str] = frozenset(),
    ) -> None:
        self.game, self.jumps, self.t, self.timed, self.take_q = game, jumps, t, timed, take_q

    def at(self, t: Tensor | None) -> Self:
        """The same game at other times."""
        other = copy.copy(self)
        other.t = t
        return other

    def holding(self, q: Tensor | None) -> Self:
        """The game of a player who takes these aggregates as given."""
        other = copy.copy(self)
        other.q = q
        return other

    def repeated(self, like: Tensor, count: int) -> Self:
        """The game for arrays like this one, each so many times over, side by side in time."""
        other = self.holding(None if self.q is None else self.q.repeat(1, 1, count))
        if self.t is not None and self.timed:
            other.t = self.t.expand(like.shape[1:]).repeat(1, count)
        return other

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor] | None:
        return bounds_of(self.game, like)

    def call(self, name: str, x: Tensor, mu: Tensor) -> Tensor:
        """One of the game's own methods, where x is u or the control."""
        further = {}
        if self.t is not None and name in self.timed:
            further[self.timed[name]] = for_autograd(self.t).expand(mu.shape[1:])
        if name in self.take_q:
            if self.q is None and name == "best_control":
                raise InputError("The best control of this game depends on q. Pass it as q=...")
            further["q"] = self.aggregates(x, mu)
        return getattr(self.game, name)(x, mu, **further)

    def aggregates(self, control: Tensor, mu: Tensor) -> Tensor:
        """Those that are held, or else those of a population that plays this control."""
        return self.call("aggregate", control, mu) if self.q is None else self.q

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.call("best_control", u, mu)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return self.call("rates", control, mu)

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return self.call("cost", control, mu)

    def pre_hamiltonian(self, control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        return self.play(control, u, mu)[1]

    def play(self, control: Tensor, u: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        """The rates and the pre-Hamiltonian under a control."""
        rates = self.rates(control, mu)
        change = self.jumps.sum_by_source(rates * self.jumps.gains(u))
        return rates, change + self.cost(control, mu)

    def best_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.rates(self.best_control(u, mu), mu).expand(-1, *mu.shape[1:])

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.pre_hamiltonian(self.best_control(u, mu), u, mu)

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.jumps.net_inflow(self.best_rates(u, mu), mu)

    def exit_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.jumps.sum_by_source(self.best_rates(u, mu))
