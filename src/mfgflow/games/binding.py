"""A game as mfgflow calls it: at given times, and with no cost that is infinite.

`at` gives a game whose methods all take two arrays. For most games that is the game itself.
"""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfgflow.games import dynamics
from mfgflow.games.dynamics import AnyGame
from mfgflow.resources import IN_CACHE

if TYPE_CHECKING:
    from mfgflow.games.base import Game

FAST_FORMS = ("hamiltonian", "drift", "exit_rates")
METHODS = ("best_control", "rates", "cost", *FAST_FORMS)
LEAST_MASS = 1e-20
"""What a cost that is infinite at an empty state is shown in place of a smaller mass."""
_BOUND = "_mfgflow_bound"


def time_arguments(game: "Game") -> dict[str, str]:
    """The methods that take the time, each with its name for it."""
    known = dynamics.memory(game)
    if "timed" not in known:
        thirds = {
            name: [*inspect.signature(getattr(game, name)).parameters.values()][2:3]
            for name in METHODS
        }
        known["timed"] = {
            name: x.name
            for name, third in thirds.items()
            for x in third
            if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
            and (x.name in ("t", "time") or x.default is x.empty)
        }
    return known["timed"]


def at(game: AnyGame, t: Tensor) -> AnyGame:
    """The game at the times t, which broadcast against (games, times)."""
    timed, floored = time_arguments(game), dynamics.memory(game).get("singular", False)
    if not (timed or floored):
        return game
    game = unbound(game)
    bound = copy.copy(game)
    vars(bound)[_BOUND] = game, t
    for name, argument in timed.items():
        vars(bound)[name] = partial(_with_time, getattr(game, name), argument, t)
    for name in ("cost", "hamiltonian") if floored else ():
        if is_own(game, name):
            vars(bound)[name] = partial(_with_floor, getattr(bound, name))
    return bound


def unbound(game: AnyGame) -> AnyGame:
    return vars(game).get(_BOUND, (game,))[0]


def is_built_in(part: object) -> bool:
    """Whether a game or a terminal cost is of a class that ships with mfgflow."""
    return type(part).__module__.startswith("mfgflow.games.")


def is_own(game: "Game", name: str) -> bool:
    """Whether the game defines a method that mfgflow would otherwise derive."""
    return getattr(getattr(type(game), name), "__module__", "") != "mfgflow.games.base"


def is_singular(template: "Game") -> bool:
    """Whether the cost is not finite at an empty state. From then on, `at` keeps it finite."""
    known = dynamics.memory(template)
    if "singular" not in known:
        with torch.no_grad(), torch.device("cpu"):
            corners = torch.zeros(len(template.states), 1, 2, dtype=torch.float64)
            corners[0, 0, 0] = corners[-1, 0, 1] = 1
            game = at(template, corners.new_full((1, 1), template.T / 2))
            even = torch.full_like(corners, 1 / len(corners))
            cost = game.cost(game.best_control(0 * even, even), corners)
            known["singular"] = not torch.as_tensor(cost).isfinite().all()
    return known["singular"]


def by_blocks(
    game: "Game", function: Callable[["Game", Tensor, Tensor], Tensor], u: Tensor, mu: Tensor
) -> Tensor:
    """Evaluate a few times at once, since a game can have far more jumps than states."""
    jumps = len(dynamics.jump_ends(game, u.device)[0])
    times = max(1, IN_CACHE // max(1, jumps * u.shape[1]))
    if times >= u.shape[2] or jumps <= 2 * len(u):  # no larger than u and mu together
        return function(game, u, mu)
    t = vars(game).get(_BOUND, (game, u[0]))[1].expand(u.shape[1:])
    blocks = zip(t.split(times, 1), u.split(times, 2), mu.split(times, 2), strict=True)
    return torch.cat([function(at(game, part), *pair) for part, *pair in blocks], 2)


def _with_time(method: Callable[..., Any], name: str, t: Tensor, x: Tensor, mu: Tensor) -> Any:
    return method(x, mu, **{name: t.expand(mu.shape[1:])})


def _with_floor(method: Callable[..., Any], x: Tensor, mu: Tensor) -> Any:
    return method(x, mu.clamp_min(LEAST_MASS))
