"""What the solver finds out about a batch by trying it, so that a game need not declare it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial

import torch
from torch import Tensor

from mfgflow.games.base import Game
from mfgflow.games.controls import is_continuous
from mfgflow.model.probes import probes
from mfgflow.model.snapshot import Snapshot
from mfgflow.resources import on_cpu

_NUDGE = 1e-7
"""A change of u and mu that is too small to cross a switch at any probe, but for bad luck."""
_NONLINEAR = 1e-11
"""This lies above the rounding error of a drift that is linear in mu, relative to its size."""
_ROUNDING = 1e-9
_ALL_PROBES_UP_TO, _STRIDE = 64, 7
"""A batch of more games than the first tries each game on every seventh probe only."""


class Traits:
    """What the solver may safely assume of every game of a batch. Each trait is tried when it is
    first asked for, since that can take as long as solving a small game.

    `at` gives the batch on the CPU at given times, and so many `games` differ in their constants.
    """

    def __init__(
        self, at: Callable[[Tensor], Snapshot], game: Game, games: int, planner: bool
    ) -> None:
        self._at, self._game, self._games, self._planner = at, game, games, planner

    @cached_property
    def interacts(self) -> bool:
        """Whether the rates of any game depend on mu, without which no error in mu can grow."""
        with self._trial() as (game, u, mu, other):
            first, second, between = (game.drift(u, x) for x in (mu, other, (mu + other) / 2))
            bend, size = (first + second - 2 * between).abs(), first.abs() + second.abs()
            return bool((bend.amax(0) > _NONLINEAR * size.amax(0)).any())

    @cached_property
    def monotone(self) -> bool:
        """Whether no running cost makes a state cheaper for being more crowded. For a planner that
        is the marginal social cost."""
        with self._trial() as (game, u, mu, other):
            if self._planner:
                control = game.best_control(u, mu)
                costs = (
                    game.cost(control, x) + game.externality(control, u, x) for x in (mu, other)
                )
                return is_monotone(next(costs), next(costs), mu, other)
            if "hamiltonian" in game.methods.own and not self.interacts:
                cost = partial(game.hamiltonian, u)  # It changes as the cost does, and is faster.
            else:
                cost = partial(game.cost, game.best_control(u, mu))
            return is_monotone(cost(mu), cost(other), mu, other)

    @cached_property
    def unique(self) -> bool:
        """Whether Lasry and Lions' theorem holds for the running cost: it is monotone, the
        population costs the same under any control, and the rates do not depend on the population.
        A planner's problem is then convex."""
        if self.interacts or not self.monotone:
            return False
        with self._trial() as (game, u, mu, other):
            controls = game.best_control(u, mu), game.best_control(-u, mu)
            first, second = (game.cost(x, mu) - game.cost(x, other) for x in controls)
            size = 1 + game.cost(controls[0], mu).abs() + game.cost(controls[1], mu).abs()
            return not ((first - second).abs() > _ROUNDING * size).any()

    @cached_property
    def bang_bang(self) -> bool:
        """Whether there are switches, and every game's best control is constant between them."""
        if is_continuous(self._game):
            return False
        with self._trial() as (game, u, mu, other):
            control, earlier = game.best_control(u, mu), game.at(game.t * (1 - _NUDGE))
            nudged = earlier.best_control(u * (1 + _NUDGE), mu.lerp(other, _NUDGE))
            return bool((control.amax(2) > control.amin(2)).any()) and torch.equal(control, nudged)

    @cached_property
    def switched_rate(self) -> float:
        """The largest exit rate that a switch of a bang-bang control can turn on, or else zero."""
        if not self.bang_bang:
            return 0.0
        with self._trial() as (game, u, mu, _):
            return float(game.exit_rates(u, mu).nan_to_num(0, 0).max())

    @contextmanager
    def _trial(self) -> Iterator[tuple[Snapshot, Tensor, Tensor, Tensor]]:
        """The games at the probes' times, u, mu, and another mu."""
        with torch.inference_mode(False), torch.no_grad(), on_cpu():
            stride = 1 if self._games <= _ALL_PROBES_UP_TO else _STRIDE
            u, mu, t = probes(self._game).for_games(self._games, stride)
            yield self._at(t), u, mu, mu.roll(1, 2)


def is_monotone(first: Tensor, second: Tensor, mu: Tensor, other: Tensor) -> bool:
    """Lasry and Lions' condition, sum_x (f(x, mu) - f(x, other)) (mu(x) - other(x)) >= 0, for the
    costs f at mu and at the other distribution."""
    product = ((first - second) * (mu - other)).sum(0)
    return not (product < -_ROUNDING * (1 + first.abs().amax(0))).any()
