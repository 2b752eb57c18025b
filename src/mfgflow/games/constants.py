"""Which fields of a game are its constants."""

import dataclasses
import inspect
import sys
from functools import cache, reduce
from typing import Annotated, Any, TypeAlias

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_number

Vector: TypeAlias = Annotated[Any, "mfgflow.Vector"]
"""A constant with several entries. It is given as a tuple of numbers, and reaches the game's
methods as a tensor (entries, games, 1), or (entries, 1, 1) where all games share it."""

OPTIONAL = {"optional": True}
"""Marks a field that a description leaves out at its default, as earlier formats do."""
ONLY_DRAWN = {"only_drawn": True}
"""Marks a field that only figures read, so that it has no part in telling games apart."""

DISCOUNT = "discount_rate"
_ANNOTATIONS = (float, float | Tensor, "float", "Constant", "mfgflow.Constant")


def constant_names(game: Any) -> list[str]:
    """The numbers that can take one value per game: those annotated `float` or `Constant`."""
    names = [field.name for field in dataclasses.fields(game) if field.type in _ANNOTATIONS]
    can_vary = DISCOUNT in names and has_discount_field(type(game))
    return [name for name in names if name not in ("T", DISCOUNT)] + [DISCOUNT] * can_vary


def drawn_fields(game: Any) -> dict[str, Any]:
    """The values of the fields that are `ONLY_DRAWN`, where those are set."""
    names = (field.name for field in dataclasses.fields(game) if field.metadata == ONLY_DRAWN)
    return {name: value for name in names if (value := getattr(game, name)) is not None}


def vector_names(game: Any) -> tuple[str, ...]:
    """The fields that are annotated `Vector`."""
    cls: Any = type(game)
    return _vector_fields(cls)


def as_entries(name: str, value: Any) -> tuple[float, ...]:
    """The value of a `Vector` as plain numbers."""
    labels = [*value.keys()] if hasattr(value, "keys") else []
    if labels and (labels != [*range(len(labels))] or not hasattr(value, "tolist")):
        raise InputError(f"{name} has labels, and a field is read in order. Give a plain list.")
    entries = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(entries, str) or not hasattr(entries, "__len__") or not len(entries):
        raise InputError(f"{name} is a Vector, and needs a list of numbers, not {value!r:.60}.")
    for entry in entries:
        require_number(f"Each entry of {name} (flatten a matrix)", entry)
    return tuple(map(float, entries))


def as_argument(values: Tensor) -> Tensor:
    """A constant (games,) or (games, entries), in the shape in which a game's methods see it."""
    return values.movedim(0, -1)[..., None]


def shared_vectors(game: Any, device: torch.device | str) -> dict[str, Tensor]:
    """The vectors of a game with plain constants, in that shape."""
    values = {name: getattr(game, name) for name in vector_names(game)}
    with torch.inference_mode(False):
        return {
            name: as_argument(torch.tensor([x], dtype=torch.float64, device=device))
            for name, x in values.items()
            if not isinstance(x, Tensor)
        }


def discount_home(cls: type) -> type:
    """The class, among a game's own and its bases, whose `discount_rate` holds."""

    def names_it(base: type) -> bool:
        is_set = DISCOUNT in vars(base) and not inspect.ismemberdescriptor(vars(base)[DISCOUNT])
        return is_set or DISCOUNT in inspect.get_annotations(base)  # A mere slot sets nothing.

    return next(filter(names_it, cls.__mro__))


def has_discount_field(cls: type) -> bool:
    """Whether `discount_rate` is a field, and not a plain attribute, a property or a method."""
    home = discount_home(cls)
    if "__dataclass_fields__" not in vars(home) or DISCOUNT not in inspect.get_annotations(home):
        return False
    return any(field.name == DISCOUNT for field in dataclasses.fields(home))


@cache
def _vector_fields(cls: type) -> tuple[str, ...]:
    def resolved(field: dataclasses.Field[Any]) -> Any:
        """Under `from __future__ import annotations` it is a text, and may be a name of the
        user's own."""
        if not isinstance(field.type, str):
            return field.type
        home = next(base for base in cls.__mro__ if field.name in inspect.get_annotations(base))
        module: Any = sys.modules.get(home.__module__)
        return reduce(lambda x, name: getattr(x, name, None), field.type.split("."), module)

    return tuple(field.name for field in dataclasses.fields(cls) if resolved(field) is Vector)
