"""A family of games: one game, a terminal cost, and the box from which parameters are drawn."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, require_number, suggest
from mfgflow.games import binding, discount, dynamics
from mfgflow.games.base import Game
from mfgflow.games.checker import check_game
from mfgflow.games.domain import Domain
from mfgflow.games.probes import probe_times, probes
from mfgflow.games.problem import Problem
from mfgflow.games.terminal import TerminalCost

_EXTREME_OF = 64


class Family:
    """`vary` maps the name of a constant to the [low, high] from which it is drawn.

    None in place of a range leaves the constant open, for games that are given and not drawn.
    """

    def __init__(
        self,
        game: Game,
        terminal_cost: TerminalCost,
        vary: Mapping[str, Sequence[float] | None] | None = None,
    ) -> None:
        self.game, self.terminal_cost = game, terminal_cost
        ranges = (
            {name: _checked_range(game, name, vary[name]) for name in sorted(vary)} if vary else {}
        )
        with _faults_named(game):
            _check_corners(game, ranges)
        asymmetric = [
            type(x).__name__
            for x in (game, terminal_cost)
            if not x.symmetric or callable(x.symmetric)
        ]
        self.domain = Domain(
            states=list(game.states),
            T=float(game.T),
            kappa_size=terminal_cost.size(game),
            kappa_range=[float(terminal_cost.low), float(terminal_cost.high)],
            vary=ranges,
            asymmetry=f"{asymmetric[0]} does not treat all states alike" if asymmetric else "",
            growing=[] if callable(game.growing) else list(game.growing),
            # Not inherited, since an operator of this network needs its game's class.
            on_graph=vars(type(game)).get("on_graph") is True,
        )
        if binding.time_arguments(game):
            with _faults_named(game):
                self.domain = self._with_breaks()

    def problem(self, parameters: Tensor) -> Problem:
        """The games whose (games, size) parameters are given."""
        eta, kappa, constants = self.domain.split(parameters)
        named = dict(zip(self.domain.vary, constants.T.contiguous(), strict=True))
        return Problem(self.game, self.terminal_cost, eta, kappa, named)

    def check_constants(self, parameters: Tensor) -> None:
        """Refuse varied constants that the game itself would refuse."""
        rows = self.domain.split(parameters.detach())[2].cpu()
        if rows.shape[1]:
            extremes = rows[torch.cat([rows.argmin(0), rows.argmax(0)]).unique()]
            for row in extremes.tolist():
                _check_values(self.game, dict(zip(self.domain.vary, row, strict=True)))

    def draw(
        self,
        rng: np.random.Generator,
        count: int,
        edge_share: float = 0,
        eta_weights: Sequence[float] | None = None,
    ) -> Tensor:
        """Parameters (count, size): eta from the Dirichlet distribution with these weights, by
        default uniform on the simplex, and the rest uniform in the box.

        A share of the games, evenly spread, is moved most of the way to a corner. None lands
        on one, since the corners themselves are test games. If the game has growing states and no
        weights are given, half of that share have their mass there shrunk instead, by up to five
        orders of magnitude.
        """
        d = self.domain.d
        unit = rng.random((count, self.domain.size))
        unit[:, :d] = _dirichlet(rng, eta_weights or [1] * d, count)
        corners = self._unit_corners(rng, count, eta_weights)
        pull = 1 - (0.05 + 0.95 * rng.random((count, 2))) ** 3
        moved = np.diff(np.floor(np.arange(count + 1) * edge_share))
        pull *= moved[:, None]
        growing = [self.domain.states.index(state) for state in self.domain.growing]
        if growing and not eta_weights:
            sparse = np.flatnonzero(moved)[::2]
            unit[sparse[:, None], growing] *= 1e-5 ** rng.random((len(sparse), 1))
            unit[sparse, :d] /= unit[sparse, :d].sum(1, keepdims=True)
            pull[sparse] = 0
        weights = np.repeat(pull, [d, self.domain.size - d], axis=1)
        return self._from_unit(unit + weights * (corners - unit))

    def corners(
        self, rng: np.random.Generator, count: int, eta_weights: Sequence[float] | None = None
    ) -> Tensor:
        """Games with all mass in one state, and every other parameter at an end of its range. With
        weights, eta is the one of many draws that has the most in one state."""
        return self._from_unit(self._unit_corners(rng, count, eta_weights))

    def _with_breaks(self) -> Domain:
        ends = torch.stack(self.domain.box())
        ends[:, : self.domain.d] = 1 / self.domain.d
        first, last = ({*row} for row in self.problem(ends).cuts.breaks.expand(2, -1).tolist())
        shared = sorted({float(f"{t:.12g}") for t in first & last if 0 < t < self.domain.T})
        return dataclasses.replace(self.domain, breaks=shared, breaks_move=first != last)

    def _unit_corners(
        self, rng: np.random.Generator, count: int, eta_weights: Sequence[float] | None
    ) -> np.ndarray:
        d = self.domain.d
        # Each game has its own chance of a high end, so that all-low and all-high turn up too.
        chance = rng.uniform(-0.1, 1.1, (count, 1))
        unit = (rng.random((count, self.domain.size)) < chance).astype(float)
        unit[:, :d] = np.arange(d) == rng.integers(d, size=(count, 1))
        if eta_weights:
            drawn = _dirichlet(rng, eta_weights, _EXTREME_OF * count).reshape(-1, count, d)
            games, states = np.arange(count), rng.choice(np.flatnonzero(eta_weights), count)
            unit[:, :d] = drawn[drawn[:, games, states].argmax(0), games]
        constants = len(self.domain.vary)
        unit[:, self.domain.size - constants :] = rng.integers(2, size=(count, constants))
        return unit

    def _from_unit(self, unit: np.ndarray) -> Tensor:
        low, high = self.domain.box()
        return low + (high - low) * torch.from_numpy(unit)


@contextmanager
def _faults_named(game: Game) -> Iterator[None]:
    """A family tries its game before any checker has, which can say better what is wrong."""
    try:
        yield
    except InputError:
        raise
    except Exception:
        check_game(game)
        raise


def _dirichlet(rng: np.random.Generator, weights: Sequence[float], count: int) -> np.ndarray:
    eta, used = np.zeros((count, len(weights))), np.flatnonzero(weights)
    eta[:, used] = rng.dirichlet(np.asarray(weights, dtype=float)[used], count)
    return eta


def require_constant(game: Game, name: str) -> None:
    if name == "T":
        raise InputError("The horizon T cannot vary: games share a time axis. Sweep over model.T.")
    if name not in dynamics.constant_names(game):
        raise InputError(
            f"{type(game).__name__} has no numeric constant '{name}' that can vary. "
            + suggest(name, dynamics.constant_names(game))
        )


def _checked_range(game: Game, name: str, ends: Sequence[float] | None) -> list[float]:
    require_constant(game, name)
    if ends is None:
        return [float(getattr(game, name))] * 2
    if not isinstance(ends, Sequence) or isinstance(ends, str) or len(ends) != 2:
        raise InputError(f"vary.{name} must be a range such as [1,2], not {ends!r}.")
    require_number(f"The low end of vary.{name}", ends[0])
    require_number(f"The high end of vary.{name}", ends[1], above=ends[0])
    return [float(ends[0]), float(ends[1])]


def _check_corners(game: Game, ranges: Mapping[str, Sequence[float]]) -> None:
    """Let the game validate the corners of each pair of ranges."""
    for names in itertools.combinations(ranges, min(2, len(ranges))) if ranges else ():
        for values in itertools.product(*(ranges[name] for name in names)):
            _check_values(game, dict(zip(names, values, strict=True)))


def _check_values(game: Game, values: dict[str, float]) -> None:
    """A batch sets its constants on a copy of the game, which must then be the game with them."""
    try:
        built = dataclasses.replace(game, **values)
    except InputError as error:
        raise InputError(f"A varied constant is out of range: {error}") from None
    changed = [name for name, value in values.items() if value != getattr(game, name)]
    tried = dynamics.memory(game).setdefault("varied", set())
    if set(changed) <= tried or binding.is_built_in(game):
        return
    copied = dynamics.with_constants(game, {x: torch.zeros(1) for x in changed})
    vars(copied).update(values)
    u, mu = (y[:, :4] for y in probes(game))
    with torch.no_grad():
        first, second = (binding.at(x, probe_times(x, u)) for x in (built, copied))
        fresh, copy = [
            torch.cat([x.hamiltonian(u, mu) - (discount.rate(x) or 0) * u, x.drift(u, mu)])
            for x in (first, second)
        ]
    if not torch.allclose(fresh, copy, rtol=1e-7, atol=1e-7, equal_nan=True):
        raise InputError(
            f"{abridge(changed)} cannot vary, since {type(game).__name__} works something out from "
            "it when it is built. Do that in a property or in the method that needs it."
        )
    tried.update(changed)
