"""Why a solve stopped, and how it is going meanwhile."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum

from torch import Tensor


class Status(IntEnum):
    """Held in tensors by its number, and shown to users as its text."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    MESH_LIMIT = 2
    NON_FINITE_VALUE = 3
    STALLED = 4
    NOT_THE_OPTIMUM = 5

    @property
    def text(self) -> str:
        return self.name.lower().replace("non_", "non-").replace("_", " ")


_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watched(show: Callable[[str], None] | None) -> Iterator[None]:
    """Within the block, solvers tell `show` their method and residual after each iteration."""
    token = _watcher.set(show)
    try:
        yield
    finally:
        _watcher.reset(token)


def report(method: str, residual: Tensor | float) -> None:
    if (show := _watcher.get()) is not None:
        largest = residual.max() if isinstance(residual, Tensor) else residual
        show(f"{method} residual {float(largest):.1e}")
