"""Whose `discount_rate` a game has.

It is a constant of every game, and the solver applies it. But a game may have that name for a
discount that it builds into its own rates, as a jump to a state without costs does. Such a game
must not be discounted twice.
"""

import dataclasses
import inspect
from functools import lru_cache
from types import CodeType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfgflow.games.base import Constant, Game

NAME = "discount_rate"
_NO_EQUATIONS = ("__init__", "__repr__", "__eq__", "__annotate_func__", "validate")


def rate(game: "Game") -> "Constant | None":
    """What the solver discounts by; None if that is nothing."""
    value = None if is_built_in_by(type(game)) else game.discount_rate
    return None if callable(value) or (isinstance(value, int | float) and value == 0) else value


def is_declared_by(cls: type) -> bool:
    return any(NAME in vars(x) or NAME in inspect.get_annotations(x) for x in _own_classes(cls))


@lru_cache
def is_attribute_of(cls: type) -> bool:
    """Whether it is a plain attribute, a property or a method of the class, and so no field."""
    for own in _own_classes(cls):
        if NAME in vars(own) or NAME in inspect.get_annotations(own):
            is_field = "__dataclass_fields__" in vars(own) and NAME in inspect.get_annotations(own)
            return not (is_field and any(x.name == NAME for x in dataclasses.fields(own)))
    return False


@lru_cache
def is_built_in_by(cls: type) -> bool:
    """Whether the class declares the name itself, and its own code reads it."""
    members = (
        member
        for own in _own_classes(cls)
        for name, member in vars(own).items()
        if name not in _NO_EQUATIONS
    )
    return is_declared_by(cls) and any(map(_reads, members))


def _own_classes(cls: type) -> list[type]:
    return [own for own in cls.__mro__[:-1] if own.__module__ != "mfgflow.games.base"]


def _reads(member: Any) -> bool:
    if isinstance(member, CodeType):
        return NAME in member.co_names or any(map(_reads, member.co_consts))
    inner = (getattr(member, name, None) for name in ("__code__", "__wrapped__", "fget", "func"))
    return any(_reads(part) for part in inner if part is not None)
