"""A run gives each warning once, though each of its streams of games may earn it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mfgflow.errors import MfgflowWarning
from mfgflow.progress import display
from mfgflow.solver import caveats


@contextmanager
def warning_once() -> Iterator[None]:
    """Python's own record of what it has shown is lost whenever the filters change."""
    show, said = warnings.showwarning, set[str]()

    def once(message: Any, category: type[Warning], file: str, *rest: Any, **named: Any) -> None:
        if issubclass(category, MfgflowWarning):
            points = _points(str(message)) if file == caveats.__file__ else {str(message)}
            if points <= said:
                return
            said.update(points)
        with display.paused():
            show(message, category, file, *rest, **named)

    warnings.showwarning = once  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show


def _points(caveat: str) -> set[str]:
    """The warning of a cap or a floor names other states and shares for other games, so each of its
    sentences is known by its first words."""
    sentences = re.split(r"\. (?=[A-Z])", caveat)
    return {" ".join(re.findall("[A-Za-z_]+", sentence)[:4]) for sentence in sentences}
