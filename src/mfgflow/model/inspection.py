"""How a game must be called, found by calling the methods that its author wrote.

None of this minimises anything, so it comes before all else. A game here has plain numbers for
constants, or one value for each of `games` on the CPU.
"""

import copy
import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games.base import Game
from mfgflow.games.constants import DISCOUNT, constant_names, has_discount_field, shared_vectors
from mfgflow.games.copies import copy_with
from mfgflow.games.terminal import TerminalCost
from mfgflow.model.breaks import declared_breaks
from mfgflow.model.probes import SCALES, Points, corners, probes, spread
from mfgflow.model.snapshot import Methods, Snapshot
from mfgflow.resources import IN_CACHE

_NUDGE = 1e-3
"""A constant is moved by this share, so that a term does not vanish just because it is zero."""
_SCANNED = 2048
"""The times at which a game that depends on time is tried for a discount of its own."""


@torch.no_grad()
def answers(game: Game, points: Points) -> dict[str, Tensor]:
    """What each of the game's own methods gives at these points."""
    u, mu, t = points
    now = Snapshot(game, t, Methods.of(game)).on_trial(mu)
    control = now.best_control(u, mu) if "best_control" in now.methods.own else now.any_control(u)
    found = {
        name: now.call(name, control if name in ("rates", "cost") else u, mu)
        for name in now.methods.own
    }
    return found | ({"aggregate": now.call("aggregate", control, mu)} if now.take_q else {})


def with_vectors(game: Game) -> Game:
    """A game whose vectors are plain numbers, as it can be called on the CPU."""
    return copy_with(game, vectors) if (vectors := shared_vectors(game, "cpu")) else game


def needs_tensors(game: Game, terminal_cost: TerminalCost) -> bool:
    """Whether the game fails on plain numbers, as it does with `torch.exp(self.rate)`.

    Its constants are then tensors of no axes, which `math` and `if` take as well. Other games keep
    plain numbers, which are faster, and which no operation can change in place.
    """
    try:
        answers(game, points := corners(game))
        terminal_cost(game, points.mu.new_ones(terminal_cost.size(game), 1, 1), points.mu[..., :1])
        _ = getattr(game, "breaks", ()), game.discount_rate
    except (TypeError, AttributeError):
        return True
    except Exception:
        pass  # Any other fault is left for the checker to name.
    return False


def as_tensors(numbers: Mapping[str, float]) -> dict[str, Tensor]:
    with torch.inference_mode(False):
        return {k: torch.tensor(x, dtype=torch.float64, device="cpu") for k, x in numbers.items()}


def not_finite(game: Game, points: Points) -> frozenset[str]:
    """The game's own methods that are not finite at some of these points."""
    found = answers(game, points)
    return frozenset(name for name, values in found.items() if not values.isfinite().all())


def reads_discount(game: Game, games: int) -> Tensor:
    """For each game, whether its rates or costs change with its `discount_rate`."""
    points = _scanned(game, games)
    nudged = {name: _nudged(getattr(game, name)) for name in constant_names(game)}
    reads = _differ(game, _with_other_rate(game), points)
    with suppress(Exception):  # A game need not work for other constants than its own.
        moved = copy_with(game, nudged)
        reads = reads | _differ(moved, _with_other_rate(moved), points)
    return reads


def is_built_with_discount(game: Game) -> bool:
    """Whether the game works its rates or costs out from `discount_rate` when it is built."""
    if type(game).__post_init__ is Game.__post_init__ and type(game).validate is Game.validate:
        return False
    rate = game.discount_rate
    for other in (0.9 * rate, _nudged(rate)) if has_discount_field(type(game)) else ():
        with suppress(InputError, TypeError, ValueError):
            first, second = (dataclasses.replace(game, discount_rate=x) for x in (rate, other))
            if _differ(with_vectors(first), with_vectors(second), _scanned(game, 1)).any():
                return True
    return False


def same_answers(first: Game, second: Game, points: Points) -> Tensor:
    """For each game, whether two forms of it agree at these points, up to rounding."""

    def everything(game: Game) -> Tensor:
        rows, shape = [*answers(game, points).values()], points.u.shape[1:]
        rows.append(declared_breaks(game, points.u.device).T[..., None])
        if not callable(game.discount_rate):
            rows.append(points.u[:1] * game.discount_rate)
        return torch.cat([values.expand(-1, *shape) for values in rows])

    ours, theirs = everything(first), everything(second)
    if ours.shape != theirs.shape:
        return torch.zeros(ours.shape[1], dtype=torch.bool)
    return torch.isclose(ours, theirs, rtol=1e-6, atol=1e-7, equal_nan=True).all(2).all(0)


def same_game(first: Game, second: Game) -> bool:
    """Whether two games with plain constants have the same jumps, and agree on the probes."""
    same_jumps = [*first.jumps] == [*second.jumps]
    return same_jumps and bool(same_answers(first, second, probes(first).for_games(1)))


def _scanned(game: Game, games: int) -> Points:
    """The probes, and for a game that depends on time as many repeats at other times as fit."""
    u, mu, t = probes(game).for_games(games)
    fitting = IN_CACHE // (games * (len(u) + len(game.jumps)))
    repeats = max(1, min(_SCANNED, fitting) // t.shape[1]) if Methods.of(game).timed else 1
    u, mu = (y.repeat(1, 1, repeats) for y in (u.clamp(-SCALES[3], SCALES[3]), mu))
    return Points(u, mu, game.T * spread(u[0, :1]))


def _nudged(value: Any) -> Any:
    return value + _NUDGE * (1 + abs(value))


def _with_other_rate(game: Game) -> Game:
    rate = _nudged(game.discount_rate)
    if has_discount_field(type(game)):
        return copy_with(game, {DISCOUNT: rate})
    other = copy.copy(game)  # An attribute or a property gives way only to that of a subclass.
    other.__class__ = type(type(game).__name__, (type(game),), {DISCOUNT: rate})
    return copy_with(other, {})


def _differ(first: Game, second: Game, points: Points) -> Tensor:
    ours, theirs = answers(first, points), answers(second, points)
    differ = torch.zeros(points.u.shape[1], dtype=torch.bool)
    for name in ("rates", "cost"):
        same = torch.isclose(ours[name], theirs[name], rtol=1e-14, atol=0, equal_nan=True)
        differ |= ~same.all(2).all(0)
    return differ
