"""How far long work has come, and about how long it will take.

The work only notes its progress. A thread draws it, so the display also moves while the work is
silent, and nothing that is computed depends on the clock. A terminal has one line, which is
redrawn. A log file gets a whole line every few seconds, and so does a terminal that several
processes share.
"""

import shutil
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Self

_TERMINAL_SECONDS, _LOG_SECONDS = 1.0, 5.0
"""So often the line is drawn. Work that ends sooner shows nothing."""
_LONG_SECONDS = 600
"""Work that takes longer names the settings that shorten it."""
_SETTLING_SECONDS = 15
"""It waits so long for that, since its first estimates are rough."""

SHORTER_SOLVE = (
    "raise solver.accuracy and solver.tolerance, as to 1e-4 and 1e-5 (for euler, lower "
    "solver.steps), or take fewer games or fewer states"
)


class News(NamedTuple):
    """What a solver tells of the work that is watched."""

    note: str
    share: float
    """About how much of it is done, from 0 to 1."""
    solves: float
    """The games that it has solved, each as often as it was solved."""


def now() -> float:
    return time.monotonic()


class Progress:
    """A context for work of `total` units, or of an unknown amount. The work sets `done` and
    `note`. Of nested ones the innermost is drawn, with the time that the outermost has left.

    `advice` completes the sentence "To shorten it, ...".
    """

    def __init__(
        self, title: str, total: float | None = None, shown: bool = True, advice: str = ""
    ) -> None:
        self.title, self.total, self.shown, self.advice = title, total, shown, advice
        self.done, self.note, self.is_advised = 0.0, "", False
        self.skipped = 0.0
        """Further units that took no work, such as games from the cache."""
        self.outer: Progress | None = None
        self.inner: Progress | None = None
        self._started, self._within_inner = now(), 0.0
        self._ended: float | None = None
        self._warm = 0.0, 0.0
        self._marks: deque[tuple[float, float]] = deque()

    def __enter__(self) -> Self:
        self._started = now()
        if self.shown:
            display.add(self)
        return self

    def __exit__(self, error: object = None, *_: object) -> None:
        self._ended = now()
        if self.outer is not None:
            self.outer._within_inner += self.elapsed
        display.remove(self, is_done=error is None)

    def hear(self, news: News) -> None:
        """For `solver.status.watched`, if the watched block is all of this work."""
        self.note, self.done = news.note, news.share * (self.total or 0)

    @property
    def elapsed(self) -> float:
        return (now() if self._ended is None else self._ended) - self._started

    @property
    def own_seconds(self) -> float:
        """Those that were not spent on nested work."""
        inner = self.inner
        return self.elapsed - self._within_inner - (0 if inner is None else inner.elapsed)

    def pace(self) -> float | None:
        """The seconds that a unit takes. The recent pace counts where it is faster than the mean,
        since workers start late and a first unit pays for warming up."""
        seconds, done = self.own_seconds, self.done
        starts = [(0.0, 0.0), self._warm, *([self._marks[0]] if self._marks else [])]
        return min(((seconds - t) / (done - x) for t, x in starts if done > x), default=None)

    def seconds_left(self) -> float | None:
        pace = self.pace()
        if pace is None and self.skipped:  # What is done with skipped units can take time too.
            pace = self.own_seconds / self.skipped
        if pace is None or self.total is None:
            return None
        return pace * max(0, self.total - self.skipped - self.done)

    def warming_up(self, note: str) -> None:
        """The time until now tells nothing about the pace of what follows."""
        self._warm, self.note = (self.own_seconds, self.done), note

    def mark(self) -> None:
        """Note when `done` has moved, for the recent pace, which is that of the latter half."""
        seconds = self.own_seconds
        if self.done != (self._marks[-1][1] if self._marks else 0):
            self._marks.append((seconds, self.done))
        while len(self._marks) > 2 and self._marks[1][0] < seconds / 2:
            self._marks.popleft()

    def line(self) -> str:
        share = [f"{min(1, (self.skipped + self.done) / self.total):.1%}"] if self.total else []
        parts = [" in ".join([*share, _clock(self.elapsed)])]
        if left := self.seconds_left():
            parts.append(f"about {duration(left)} left")
        whole = self
        while whole.outer is not None:
            whole = whole.outer
        if whole is not self and (left := whole.seconds_left()):
            parts.append(f"{duration(left)} left in all")
        return f"{self.title}: {', '.join(filter(None, [*parts, self.note]))}"


class _Display:
    """The work that is open in this process, and the thread that draws it on stderr."""

    def __init__(self) -> None:
        self._open: list[Progress] = []
        self._lock, self._stop = threading.RLock(), threading.Event()
        self._width = self._pauses = 0
        self._name: str | None = None

    def add(self, work: Progress) -> None:
        with self._lock:
            if self._open:
                work.outer, self._open[-1].inner = self._open[-1], work
            else:
                self._stop = threading.Event()
                threading.Thread(target=self._keep_drawing, args=[self._stop], daemon=True).start()
            self._open.append(work)

    def remove(self, work: Progress, is_done: bool) -> None:
        """Whatever is still open within it goes too, such as a generator that was left midway."""
        with self._lock:
            if work not in self._open:
                return
            del self._open[self._open.index(work) :]
            work.inner = None
            if self._open:
                self._open[-1].inner = None
            else:
                self._stop.set()
                self._clear()
            if is_done and work.elapsed >= self._interval and not self._pauses:
                self.say(f"{work.title}: done in {_clock(work.elapsed)}")

    def draw(self) -> None:
        with self._lock:
            if not self._open or self._pauses:
                return
            self._advise(self._open[0])
            line = self._open[-1].line()
            for work in self._open:
                work.mark()
            if not self._redraws:
                return self.say(line)
            # The cursor goes back, so that the text of others starts a line and covers this one.
            line = line[: shutil.get_terminal_size((120, 0)).columns - 1]
            _write(f"\r{line:{self._width or 1}}\r")
            self._width = len(line)

    def say(self, text: str) -> None:
        """On a line of its own."""
        with self.paused():
            _write(f"[{self._name}] {text}\n" if self._name else f"{text}\n")

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Within the block, the screen is left to others."""
        with self._lock:
            self._clear()
            self._pauses += 1
        try:
            yield
        finally:
            with self._lock:
                self._pauses -= 1

    @contextmanager
    def shared(self, name: str) -> Iterator[None]:
        """Within the block, other processes write to the same stream. So no line is redrawn, and
        each starts with this name."""
        before, self._name = self._name, name
        try:
            yield
        finally:
            self._name = before

    @property
    def _redraws(self) -> bool:
        return self._name is None and _is_terminal()

    @property
    def _interval(self) -> float:
        return _TERMINAL_SECONDS if self._redraws else _LOG_SECONDS

    def _advise(self, work: Progress) -> None:
        left = work.seconds_left() or 0
        is_due = work.advice and not work.is_advised and work.elapsed >= _SETTLING_SECONDS
        if is_due and work.elapsed + left > _LONG_SECONDS:
            whole = duration(work.elapsed + left)
            self.say(f"This will take about {whole}. To shorten it, {work.advice}.")
            work.is_advised = True

    def _clear(self) -> None:
        if self._width:
            _write(f"\r{'':{self._width}}\r")
            self._width = 0

    def _keep_drawing(self, stop: threading.Event) -> None:
        while not stop.wait(self._interval):
            self.draw()


display = _Display()


def duration(seconds: float) -> str:
    """In the unit that suits it, and no more exactly than an estimate deserves."""
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes > 59 else f"{minutes}:{rest:02}"
    )


def _is_terminal() -> bool:
    """A notebook can redraw a line too."""
    with suppress(AttributeError, ValueError):  # There may be no stream, or a closed one.
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False


def _write(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # A lost terminal must not end the work.
        sys.stderr.write(text)
        sys.stderr.flush()
