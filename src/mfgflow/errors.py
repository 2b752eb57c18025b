"""The failures that a user can mend. Commands print these as one line; all else is a bug."""

import dataclasses
import difflib
import errno
import inspect
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class MfgflowError(Exception):
    """A failure whose message names the cause and the remedy."""


class InputError(MfgflowError, ValueError):
    """A setting, an argument or a file is wrong."""


class ConvergenceError(MfgflowError, RuntimeError):
    """Games were not solved, or training diverged."""


class MfgflowWarning(UserWarning):
    """The answer is given, but the user should know something about it."""


class OutsideTraining(MfgflowWarning):
    """An operator is asked for something that its training did not cover."""


class Interrupted(BaseException):
    """SIGINT or SIGTERM in a command, with advice on how to continue."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.advice = ""


def explain(error: BaseException) -> str | None:
    """One line for a failure that the user can mend; None for a bug."""
    if isinstance(error, MfgflowError):
        return " ".join(str(error).split())
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and the free space."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"{error.strerror}. Free some space, and run the command again."
    return None


def warn(message: str, kind: type[MfgflowWarning] = MfgflowWarning) -> None:
    warnings.warn(message, kind, stacklevel=3)


def warn_of_idle(chosen: Collection[str], idle: Iterable[tuple[str, str]]) -> None:
    """Warn of each key that the user chose, and that lies in an idle (setting or group, reason)."""
    for group, reason in idle:
        for key in chosen:
            if re.match(rf"{re.escape(group)}($|[./])", key):
                warn(f"{key} has no effect, since {reason}.")


def suggest(word: str, options: Iterable[str], prefix: str = "") -> str:
    """A sentence with the option nearest to `word`, or with the options if none is near. They are
    shown with the `prefix`, which would make any two of them look alike."""
    known = list(options)
    lowered = {option.lower(): option for option in known}
    if nearest := difflib.get_close_matches(word.lower(), lowered, n=1):
        return f"Did you mean '{prefix}{lowered[nearest[0]]}'?"
    return f"Choose from: {abridge((prefix + x for x in known), 16)}."


def abridge(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "(none)") + more


@contextmanager
def naming(group: str) -> Iterator[None]:
    """Say in which group of settings a mistake lies."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("In "):
            raise
        raise InputError(f"In {group}: {error}") from error.__cause__


def call(factory: Callable[..., Any], /, *given: Any, **settings: Any) -> Any:
    """Call with a message, and not a TypeError, for a setting that is unknown or missing."""
    try:
        return factory(*given, **settings)
    except TypeError as error:
        target: Any = getattr(factory, "func", factory)
        named = {*settings, *getattr(factory, "keywords", ())}
        if inspect.isabstract(target):
            missing = ", ".join(sorted(target.__abstractmethods__))
            raise InputError(f"{target.__name__} must define {missing}.") from None
        unknown = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        if unknown and (name := unknown[1]) in named:
            known = [*inspect.signature(target).parameters][len(given) :]
            hint = suggest(name, [key for key in dict.fromkeys([*known, *named]) if key != name])
            if dataclasses.is_dataclass(target) and hasattr(target, name):
                hint = f"Annotate it, and put @dataclass above {getattr(target, '__name__', '')}."
            raise InputError(f"there is no setting '{name}'. {hint}") from None
        try:
            inspect.signature(factory).bind(*given, **settings)
        except TypeError as mismatch:
            name = getattr(target, "__name__", type(target).__name__)
            raise InputError(f"{name}: {mismatch}. Check its arguments.") from None
        raise


def require_choice(name: str, value: object, options: Iterable[str]) -> None:
    known = list(options)
    if value not in known:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), known)}")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def require_count(name: str, value: object, low: int = 1, high: int = 10**9) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")


def require_number(
    name: str,
    value: object,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> None:
    """Refuse `value` unless it is a finite number within the bounds that are given."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan  # type: ignore[arg-type]
    if above < number < below and at_least <= number <= at_most:
        return
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and".join(f" {word} {x:g}" for word, x in bounds.items() if math.isfinite(x))
    raise InputError(f"{name} must be a finite number{wanted}, not {value!r}.")
