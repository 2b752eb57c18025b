"""How far the workers are with their tasks.

Each task writes its latest news into a temporary file, which the process that gave it reads. A
worker on another machine cannot reach that folder, so its task counts only when it has ended.
"""

import json
import math
import tempfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mfgflow import progress
from mfgflow.progress import News

_SECONDS = 0.5
"""A task writes no more often than this."""


@dataclass
class Sender:
    """The watcher of a task, in its worker."""

    file: Path
    written: float = -math.inf

    def __call__(self, news: News) -> None:
        if progress.now() - self.written >= _SECONDS:
            self.written = progress.now()
            with suppress(OSError):
                (draft := self.file.with_suffix(".new")).write_text(json.dumps(news))
                draft.replace(self.file)


class Relay:
    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._tasks: dict[str, tuple[int, Path]] = {}

    def sender(self, name: str, games: int) -> Sender:
        """That of a new task of so many games."""
        if self._folder is None:
            self._folder = tempfile.TemporaryDirectory(
                prefix="mfgflow-", ignore_cleanup_errors=True
            )
        self._tasks[name] = games, Path(self._folder.name) / name
        return Sender(self._tasks[name][1])

    def news(self, ended: Collection[str]) -> Iterator[tuple[int, News]]:
        """The games and the latest news of each other task that has sent any."""
        for name, (games, file) in self._tasks.items():
            with suppress(OSError):
                if name not in ended:
                    yield games, News(*json.loads(file.read_text()))

    def close(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()
