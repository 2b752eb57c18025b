"""Which constants of a game can take one value for each game of a batch, and which values."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, require_number, suggest
from mfgflow.games.base import Game
from mfgflow.games.constants import constant_names, vector_names
from mfgflow.games.copies import rebuilt
from mfgflow.games.library import is_built_in
from mfgflow.games.populations import populations_of
from mfgflow.model import inspection
from mfgflow.model.model import Model
from mfgflow.model.probes import probes

Value = float | tuple[float, ...]
Row = dict[str, Value]
"""The values of the varied constants in one game."""
_STRIDE = 5
"""A batch is compared with its single games on every fifth probe."""


def checked_range(game: Game, name: str, ends: Sequence[float] | None) -> list[float]:
    """The [low, high] of a constant, or of all entries of a vector. For None, that is the range of
    the game's own value."""
    known = [*constant_names(game), *vector_names(game)]
    if name == "T":
        raise InputError("The horizon T cannot vary: games share a time axis. Sweep over model.T.")
    if name not in known:
        raise InputError(
            f"{type(game).__name__} has no numeric constant '{name}' that can vary. "
            + suggest(name, known)
        )
    if ends is None:
        return [float(end(getattr(game, name))) for end in (np.min, np.max)]
    if not isinstance(ends, Sequence) or isinstance(ends, str) or len(ends) != 2:
        raise InputError(f"vary.{name} must be a range such as [1,2], not {ends!r}.")
    require_number(f"The low end of vary.{name}", ends[0])
    require_number(f"The high end of vary.{name}", ends[1], above=ends[0])
    return [float(ends[0]), float(ends[1])]


def ends_of(game: Game, ranges: Mapping[str, Sequence[float]]) -> dict[str, list[Value]]:
    """The least and the greatest value of each constant. A vector has all its entries there."""
    sizes = {name: len(getattr(game, name)) for name in vector_names(game)}
    return {
        name: [(end,) * sizes[name] if name in sizes else end for end in ends]
        for name, ends in ranges.items()
    }


def corner_rows(ranges: Mapping[str, Sequence[Value]]) -> list[Row]:
    """The corners of each pair of ranges."""
    pairs = itertools.combinations(ranges, min(2, len(ranges))) if ranges else ()
    return [
        dict(zip(names, values, strict=True))
        for names in pairs
        for values in itertools.product(*(ranges[name] for name in names))
    ]


def extreme_rows(constants: Mapping[str, Tensor]) -> list[Row]:
    """The games of a batch in which some constant is least or greatest."""
    games = {game for values in constants.values() for game in _extreme_games(values)}
    return [{name: _value(x[game]) for name, x in constants.items()} for game in sorted(games)]


def built_with(game: Game, row: Row) -> Game:
    """The game as its author would build it with these values, which it validates."""
    try:
        return rebuilt(game, **row)
    except InputError as error:
        raise InputError(f"A varied constant is out of range: {error}") from None
    except TypeError as error:
        raise InputError(
            f"{type(game).__name__} cannot be built again from its fields ({error}), so none can "
            "vary. Let @dataclass write its __init__."
        ) from error


def require_variable(model: Model, rows: Iterable[Row]) -> None:
    """Refuse values that the game refuses, and constants that do not work in a batch.

    A batch sets its constants on a copy of the game, which must then be the game that is built
    with them. Each value is compared once.
    """
    compared: set[tuple[str, Value]] = set()
    for row in rows:
        built = built_with(model.plain, row)
        changed = [name for name, value in row.items() if value != getattr(model.plain, name)]
        if populations_of(built) != populations_of(model.plain):
            raise InputError(
                f"{abridge(changed)} cannot vary, since the shares of the populations are fixed. "
                "Set it on the game itself, or sweep over it."
            )
        if changed and not is_built_in(model.plain) and not compared >= row.items():
            compared |= row.items()
            # Both are built anew, so that nothing else that building does can tell them apart.
            anew, direct = (
                Model(x, model.terminal_cost) for x in (built_with(model.plain, {}), built)
            )
            if not inspection.same_game(direct.game, anew.fixing(row).game):
                raise InputError(
                    f"{abridge(changed)} cannot vary, since {model.name} works something out from "
                    "it when it is built, or stores a function that reads it. Do that in a "
                    "property or in the method that needs it."
                )


def fault_in_a_batch(model: Model, name: str, ends: Sequence[Value]) -> str:
    """Why the game cannot take this constant as (games, 1) with these two values, if it cannot."""
    if model.is_built_in:
        return ""
    batch = model.with_constants({name: torch.tensor(ends, dtype=torch.float64, device="cpu")})
    try:
        agrees = all(_agrees(batch, model.fixing({name: x}), i) for i, x in enumerate(ends))
    except (RuntimeError, TypeError, ValueError) as error:
        shape = "(entries, games, 1)" if isinstance(ends[0], tuple) else "(games, 1)"
        cause = f"fails when it has the shape {shape}: {str(error).splitlines()[0].rstrip('.')}"
    else:
        if [*map(_value, batch.constants[name])] != [*ends]:
            cause = "changes it in place"
        elif not agrees:
            cause = "gives a game of a batch another answer than it has alone"
        else:
            return ""
    return (
        f"{name} cannot vary, since {model.name} {cause}. Use arithmetic, torch functions and "
        "stack(...) on it, and not `if`, `math` or anything that looks at all its values."
    )


def with_given_constants(model: Model, constants: Mapping[str, Tensor]) -> Model:
    """The batch with these values, checked and inspected. A constant that has one value in
    all games need not be able to vary."""
    require_variable(model, extreme_rows(constants))
    fixed = {}
    for name, values in constants.items():
        low, high = (_value(values[game]) for game in _extreme_games(values))
        if fault := fault_in_a_batch(model, name, (low, high)):
            if (values != values[0]).any() or (values.requires_grad and torch.is_grad_enabled()):
                raise InputError(fault)
            fixed[name] = low
    varied = {name: values for name, values in constants.items() if name not in fixed}
    return model.fixing(fixed).with_constants(varied).inspected()


def _extreme_games(values: Tensor) -> list[int]:
    """Those with the least and the greatest value. Of vectors, the first has the least entry, and
    the second differs most from that one."""
    rows = values.detach().reshape(len(values), -1)
    first = int(rows.amin(1).argmin())
    return [first, int((rows - rows[first]).abs().amax(1).argmax())]


def _value(values: Tensor) -> Value:
    return tuple(values.tolist()) if values.ndim else values.item()


def _agrees(batch: Model, alone: Model, game: int) -> bool:
    """Whether one game of a batch of two computes what it does alone."""
    points = probes(alone.game).for_games(2, _STRIDE)
    kappa = points.u.new_ones(alone.terminal_cost.size(alone.plain), 2, 1)
    ends = [model.terminal(kappa, points.mu[..., :1])[:, game] for model in (batch, alone)]
    same_end = torch.allclose(ends[0].double(), ends[1].double(), 1e-6, 1e-7, equal_nan=True)
    return same_end and bool(inspection.same_answers(batch.game, alone.game, points)[game])
