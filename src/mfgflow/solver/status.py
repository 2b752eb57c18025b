"""Why a solve stopped, and how it is going meanwhile.

A watcher hears which share of its block is done. That block is a tree of calls that are marked as a
`stage`. A stage either `divide`s its share among the stages that it calls, or solves a batch and
counts its games with `expect`, `solved` and `report`. Nothing here acts on a solve.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntEnum
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from mfgflow.progress import News

_UNFINISHED = 0.5
"""The most that a game counts for until it is solved, since a finer mesh may still follow."""

P = ParamSpec("P")
T = TypeVar("T")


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


@dataclass
class _Stage:
    """The part of the watched block from the share `start` to `start + size`."""

    show: Callable[[News], None]
    start: float = 0.0
    size: float = 1.0
    parts: list[float] = field(default_factory=lambda: [1.0])
    """Its shares for the stages that it has yet to call."""
    games: int = 1
    tolerance: float = 1e-7
    solved: int = 0
    earlier_solves: int = 0
    method: str = ""
    note: str = ""
    under_way: float = 0.0
    """What the games that this method is at count for, by the digits that they have gained."""

    def next_part(self) -> "_Stage":
        share = self.parts.pop(0) if self.parts else 0.0
        start = self.start + self.size * min(1, self.solved / self.games)
        part = _Stage(self.show, start, share * self.size, earlier_solves=self.earlier_solves)
        self.start, self.size = self.start + part.size, self.size - part.size
        self.parts = [x / (sum(self.parts) or 1) for x in self.parts]
        return part

    def tell(self) -> None:
        done = min(self.solved + self.under_way, self.games)
        share = self.start + self.size * done / self.games
        self.show(News(self.note, share, self.earlier_solves + done))


_stage: ContextVar[_Stage | None] = ContextVar("stage", default=None)


@contextmanager
def _within(current: _Stage | None) -> Iterator[None]:
    token = _stage.set(current)
    try:
        yield
    finally:
        _stage.reset(token)


@contextmanager
def watched(show: Callable[[News], None] | None) -> Iterator[None]:
    """Within the block, solvers tell `show` how far they are after each iteration."""
    with _within(None if show is None else _Stage(show)):
        yield


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Each call takes the next share of the stage that calls it."""

    @wraps(function)
    def staged(*arguments: P.args, **options: P.kwargs) -> T:
        if (outer := _stage.get()) is None:
            return function(*arguments, **options)
        with _within(own := outer.next_part()):
            result = function(*arguments, **options)
        outer.earlier_solves = own.earlier_solves + own.solved
        return result

    return staged


def divide(weights: Sequence[float]) -> None:
    """The stages that this one calls take about so much work each, in their order."""
    if (current := _stage.get()) is not None:
        total = sum(weights)
        current.parts = [weight / total for weight in weights]


def expect(games: int, tolerance: float) -> None:
    """This stage now solves so many games, from the beginning."""
    if (current := _stage.get()) is not None:
        current.games, current.tolerance, current.parts = max(1, games), tolerance, []
        current.solved, current.under_way = 0, 0.0


def solved(games: Tensor | int) -> None:
    """A method has solved so many more games, or those of a mask."""
    if (current := _stage.get()) is not None and (count := int(torch.as_tensor(games).sum())):
        current.solved += count
        current.under_way = max(0.0, current.under_way - count)
        current.tell()


def report(method: str, residual: Tensor | float) -> None:
    """After an iteration, with the residual of each game that the method is at."""
    if (current := _stage.get()) is None:
        return
    residuals = torch.as_tensor(residual, dtype=torch.float64).detach()
    # The digits are counted from a residual of 10, above which a guess tells nothing.
    digits = (1 - residuals.log10()) / (1 - math.log10(current.tolerance))
    gained = _UNFINISHED * float(digits.nan_to_num(0).clamp(0, 1).sum())
    # A residual rises again on each new mesh, which loses nothing. A new method starts afresh.
    current.under_way = max(gained, current.under_way * (method == current.method))
    current.method, current.note = method, f"{method} residual {float(residuals.max()):.1e}"
    current.tell()
