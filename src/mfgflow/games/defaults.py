"""A class attribute with the name of an inherited field is that field's default.

A dataclass takes its defaults only from annotated names under its own decorator. Its `__init__`
would hide a subclass's `T = 5.0` behind the inherited default, and another game would be solved.
"""

import dataclasses
import inspect
from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import Any, Self

from mfgflow.errors import InputError
from mfgflow.games.constants import DISCOUNT


class _SignatureOfInit:
    """Before Python 3.11.4, `inspect.signature` prefers an inherited `__new__` to `__init__`."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        if instance is not None:
            raise AttributeError("__signature__")
        signature = inspect.signature(owner.__init__)
        return signature.replace(parameters=[*signature.parameters.values()][1:])


class ClassDefaults:
    """The base of dataclasses whose subclasses may set a default by plain assignment."""

    __signature__ = _SignatureOfInit()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # `__init_subclass__` is too early: it runs before the decorator has written `__init__`.
        own: Any = cls
        _prepare(own)
        return super().__new__(cls)


@cache
def _prepare(cls: type) -> None:
    """Every dataclass among the bases is prepared, since an `__init__` may call that of any."""
    for base in cls.__mro__ if _shadowing(cls) else ():
        init = vars(base).get("__init__")
        if init and "__dataclass_fields__" in vars(base) and not hasattr(init, "fills_defaults"):
            base.__init__ = _filling_defaults(init)  # type: ignore[misc]


def _filling_defaults(init: Callable[..., None]) -> Callable[..., None]:
    @wraps(init)
    def filled(self: object, /, *args: Any, **kwargs: Any) -> None:
        if shadowing := _shadowing(type(self)):
            signature = inspect.signature(init)
            given = signature.bind_partial(self, *args).arguments.keys() | kwargs.keys()
            for name in (shadowing.keys() & signature.parameters.keys()) - given:
                kwargs[name] = _default(type(self), name, shadowing[name])
        init(self, *args, **kwargs)

    filled.fills_defaults = True  # type: ignore[attr-defined]
    return filled


def _shadowing(cls: Any) -> dict[str, Any]:
    """The class attributes that come before a field's own declaration in the order of the bases.
    `discount_rate` is left out, since a class that assigns it fixes it."""
    found = {}
    for field in dataclasses.fields(cls):
        for base in cls.__mro__ if field.name != DISCOUNT else ():
            is_home = vars(base).get("__dataclass_fields__", {}).get(field.name) is field
            if is_home and field.name in inspect.get_annotations(base):
                break
            if field.name in vars(base):
                value = vars(base)[field.name]
                # A slot, a property or a method is no value.
                if isinstance(value, cached_property) or not hasattr(type(value), "__get__"):
                    found[field.name] = value
                break
    return found


def _default(cls: type, name: str, value: Any) -> Any:
    if isinstance(value, cached_property | dataclasses.Field):
        kind = "field(...) without @dataclass"
        raise InputError(
            f"{cls.__name__} replaces the field {name} by a "
            f"{'cached property' if isinstance(value, cached_property) else kind}, which would be "
            f"ignored. Write {name} = VALUE in the class, or pass {name} as an argument."
        )
    return value
