"""Copies of a game in which no cached property has outlived the fields that it came from."""

import copy
import dataclasses
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeVar

from mfgflow.games.constants import DISCOUNT, has_discount_field

AnyGame = TypeVar("AnyGame", bound=Any)
ASSIGNED = "_assigned_properties"
"""Under this name a game lists the cached properties to which it assigned a value. Those stay."""


def fresh_copy(game: AnyGame) -> AnyGame:
    """A copy that works out its cached properties anew, from the game as it is now."""
    game = copy.copy(game)
    forget_cached(game)
    return game


def copy_with(game: AnyGame, constants: Mapping[str, Any]) -> AnyGame:
    """A copy with other constants, which are not validated. It shares the states and the jumps."""
    shared = {"_indexed_jumps": game._indexed_jumps}
    game = copy.copy(game)
    forget_cached(game, kept=("states", "jumps"))
    for name, value in (shared | dict(constants)).items():
        object.__setattr__(game, name, value)
    return game


def rebuilt(game: AnyGame, **fields: Any) -> AnyGame:
    """A new game from these fields and its others, which is validated as any new game is."""
    # A rate that the class fixes is no argument, and must be left at its default.
    unset = {} if has_discount_field(type(game)) else {DISCOUNT: 0.0}
    return dataclasses.replace(game, **unset | fields)


def is_cached(game: object, name: str) -> bool:
    return isinstance(getattr(type(game), name, None), cached_property)


def fill_cached(game: object) -> None:
    """Work out the cached properties that the game's author wrote. One that is first read under
    `no_grad` would have no gradient from then on."""
    for cls in type(game).__mro__:
        for name in () if cls.__module__.startswith("mfgflow.") else [*vars(cls)]:
            if is_cached(game, name):
                with suppress(Exception):  # It need not work, if no method reads it.
                    getattr(game, name)


def forget_cached(game: object, kept: Collection[str] = ()) -> None:
    for name in vars(game).keys() - {*kept, *vars(game).get(ASSIGNED, ())}:
        if is_cached(game, name):
            del vars(game)[name]
