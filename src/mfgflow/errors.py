"""The failures that a user can mend. Commands print these as one line; all else is a bug."""

import difflib
import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real


class MfgflowError(Exception):
    """A failure whose message names the cause and the remedy."""


class InputError(MfgflowError, ValueError):
    """A setting, an argument or a file is wrong."""


class ConvergenceError(MfgflowError, RuntimeError):
    """Games were not solved, or training diverged."""


class MfgflowWarning(UserWarning):
    """The answer is given, but the user should know something about it."""


def warn(message: str) -> None:
    warnings.warn(message, MfgflowWarning, stacklevel=3)


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence with the option nearest to `word`, or with the options if none is near."""
    known = list(options)
    lowered = {option.lower(): option for option in known}
    if nearest := difflib.get_close_matches(word.lower(), lowered, n=1):
        return f"Did you mean '{lowered[nearest[0]]}'?"
    return f"Choose from: {abridge(known, 16)}."


def abridge(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "(none)") + more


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
