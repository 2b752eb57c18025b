"""What follows from a game's control, rates and cost.

These are functions and not methods, so that no helper of a user's game can replace one by sharing
its name. Arrays are (states or jumps, games, times).
"""

import copy
import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from mfgflow.games import discount

if TYPE_CHECKING:
    from mfgflow.games.base import Game

AnyGame = TypeVar("AnyGame", bound="Game")
GUESSES = "_mfgflow_guesses"
"""Where a copy of a game keeps the last controls that were found for it numerically."""
_CONSTANT_ANNOTATIONS = (float, float | Tensor, "float", "Constant", "mfgflow.Constant")


def memory(game: "Game") -> dict[Any, Any]:
    """What has been worked out about a game; its copies with other constants share it."""
    return vars(game).setdefault("_mfgflow_memory", {})


def jump_ends(game: "Game", device: torch.device) -> tuple[Tensor, Tensor]:
    """The index of the state that each jump leaves, and of the one that it enters."""
    known = memory(game)
    if device not in known:
        with torch.inference_mode(False):  # cached, so autograd may meet it later
            if device.type == "cpu":
                index = {name: i for i, name in enumerate(game.states)}
                ends = ([index[jump[end]] for jump in game.jumps] for end in (0, 1))
                known[device] = tuple(
                    torch.tensor(x, dtype=torch.long, device=device) for x in ends
                )
            else:
                known[device] = tuple(x.to(device) for x in jump_ends(game, torch.device("cpu")))
    return known[device]


def gains(game: "Game", u: Tensor) -> Tensor:
    """u(to) - u(from) for each jump."""
    source, target = jump_ends(game, u.device)
    return u.index_select(0, target).sub_(u.index_select(0, source))


def sum_by_source(game: "Game", values: Tensor) -> Tensor:
    """Values of the jumps, added up over those that leave each state."""
    total = values.new_zeros(len(game.states), *values.shape[1:])
    return total.index_add_(0, jump_ends(game, values.device)[0], values)


def cost_to_go(game: "Game", control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
    """What the best control minimises in each state."""
    return sum_by_source(game, game.rates(control, mu) * gains(game, u)) + game.cost(control, mu)


def least_cost(game: "Game", u: Tensor, mu: Tensor) -> Tensor:
    return cost_to_go(game, game.best_control(u, mu), u, mu)


def best_inflow(game: "Game", u: Tensor, mu: Tensor) -> Tensor:
    return net_inflow(game, best_rates(game, u, mu), mu)


def best_exits(game: "Game", u: Tensor, mu: Tensor) -> Tensor:
    return sum_by_source(game, best_rates(game, u, mu))


def best_rates(game: "Game", u: Tensor, mu: Tensor) -> Tensor:
    """The rate of each jump under the best control."""
    return game.rates(game.best_control(u, mu), mu).expand(-1, *mu.shape[1:])


def net_inflow(game: "Game", rates: Tensor, mu: Tensor) -> Tensor:
    """dmu/dt when players jump at these rates."""
    source, target = jump_ends(game, mu.device)
    flux = rates * mu.index_select(0, source)
    return sum_by_source(game, flux).neg_().index_add_(0, target, flux)


def constant_names(game: "Game") -> list[str]:
    """The fields that can take one value per game: those annotated `float` or `Constant`."""
    names = [f.name for f in dataclasses.fields(game) if f.type in _CONSTANT_ANNOTATIONS]
    discounted = discount.NAME in names and not discount.is_attribute_of(type(game))
    return [x for x in names if x not in ("T", discount.NAME)] + [discount.NAME] * discounted


def with_constants(game: AnyGame, constants: Mapping[str, Tensor]) -> AnyGame:
    """A copy in which each named constant has one value per game, given as (games,)."""
    jump_ends(game, torch.device("cpu"))  # the states and jumps are listed once, for all copies
    game = copy.copy(game)
    vars(game)[GUESSES] = {}
    for name in [*vars(game)] if constants else ():  # what was cached may follow from a constant
        is_cached = isinstance(getattr(type(game), name, None), cached_property)
        if is_cached and name not in ("states", "jumps"):
            del vars(game)[name]
    for name, values in constants.items():
        setattr(game, name, values[:, None])
    return game
