"""The folder of one training run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from filelock import Timeout

from mfgflow.errors import InputError, explain, warn
from mfgflow.formats import tables, whole
from mfgflow.runs import locks

if TYPE_CHECKING:  # A command reads run folders before it loads PyTorch.
    from mfgflow.runs.identity import Identity

FORMAT_VERSION = 4
HISTORY_COLUMNS = ("epoch", "train/loss", "val/loss", "lr", "time/train_s")


class AlreadyFinished(InputError):
    """The folder holds this very run, finished."""


class AlreadyRunning(InputError):
    """Another process holds the folder."""


class RunFolder:
    """Nothing in the folder holds its own path, so it can be moved."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.marker = self.path / "run.json"
        self.config_file = self.path / "config.yaml"
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self.operator = self.path / "operator"
        self.figures = self.path / "figures"
        self.history_file = self.path / "history.csv"
        self.metrics_file = self.path / "metrics.json"
        self.log_file = self.path / "train.log"

    @property
    def finished(self) -> bool:
        return self.metrics_file.is_file()

    @property
    def is_running(self) -> bool:
        try:
            with locks.hold(self.path / ".lock", timeout=0):
                return False
        except OSError as error:  # a folder that cannot be written has no process in it either
            return isinstance(error, Timeout)

    @property
    def shown(self) -> Path:
        """The path, relative to the current folder if it lies within it."""
        path = self.path.absolute()
        return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path

    def record(self) -> dict[str, Any]:
        """The format version, and what `Identity.record` gave."""
        if not self.marker.is_file():
            raise InputError(f"There is no run at {self.path}. Check the path.")
        record = whole.read_json(self.marker, "Restore it from a copy, or train again.")
        whole.require_version(self.marker, record.get("format_version"), FORMAT_VERSION)
        return record

    def write_record(self, record: dict[str, Any]) -> None:
        whole.write_json(self.marker, {"format_version": FORMAT_VERSION, **record})

    def config(self) -> dict[str, Any]:
        """The resolved config, as plain values."""
        self.record()
        try:
            config = yaml.safe_load(self.config_file.read_bytes())
        except (yaml.YAMLError, FileNotFoundError):
            config = None
        sections = ("model", "network", "data", "trainer", "solver")
        if not isinstance(config, dict) or not all(
            isinstance(config.get(s), dict) for s in sections
        ):
            raise InputError(
                f"{self.config_file} is damaged or missing. Restore it, or train again."
            )
        return config

    def metrics(self) -> dict[str, Any]:
        return whole.read_json(self.metrics_file, "Delete it and resume the run.")

    def history(self) -> list[dict[str, float]]:
        """A row for each epoch so far."""
        if not self.history_file.is_file():
            return []
        rows = (
            cells
            for _, cells in tables.rows(self.history_file, tables.read_text(self.history_file), ",")
        )
        header = next(rows, [])
        try:
            return [{k: float(x) for k, x in zip(header, row, strict=False) if x} for row in rows]
        except ValueError:
            raise InputError(f"{self.history_file} is damaged. Restore or delete it.") from None

    def write_history(self, history: list[dict[str, float]]) -> None:
        rows = ([row.get(column, "") for column in HISTORY_COLUMNS] for row in history)
        tables.write_table(self.history_file, HISTORY_COLUMNS, rows)

    def require_open_for(self, identity: "Identity") -> None:
        """Refuse a folder that holds anything of another run, or this one finished."""
        if self.marker.exists():
            if difference := identity.difference(self.record()):
                raise InputError(
                    f"{self.path} holds a run that differs in its {difference}, and it is left as "
                    "it is. Choose another folder."
                )
            if self.finished:
                raise AlreadyFinished(f"{self.path} holds a finished run. Choose another folder.")
            return
        whole.require_writable(self.marker)
        ours = (self.config_file, self.operator, self.figures, self.history_file, self.checkpoint)
        for path in (self.metrics_file, *ours):
            if path.exists():
                raise InputError(f"{path} exists and would be overwritten. Choose another folder.")

    @contextmanager
    def claim(self, config: dict[str, Any], identity: "Identity") -> Iterator[None]:
        """Hold the folder for one attempt. The system frees the lock if the process is killed."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = locks.hold(self.path / ".lock", timeout=1)  # longer than `is_running` holds it
        except Timeout:
            raise AlreadyRunning(
                f"Another process is training in {self.path}. Wait for it."
            ) from None
        with lock:
            self.require_open_for(identity)
            for folder in (self.path, self.checkpoint.parent, self.operator, self.figures):
                for partial in folder.glob(".*.partial"):
                    partial.unlink()
            if not self.marker.exists():
                self.write_record(identity.record())
            whole.write_file(self.config_file, yaml.safe_dump(config, sort_keys=False))
            with self._logging():
                if not locks.has_locks(self.path):
                    warn(
                        f"The file system of {self.shown} has no locks, so nothing keeps a second "
                        "process out of this run. Do not start it again while it trains."
                    )
                yield

    @contextmanager
    def _logging(self) -> Iterator[None]:
        """Copy the run's messages, and the traceback of its failure, into its log file."""
        log, handler = logging.getLogger("mfgflow"), _LogFile(self.log_file, encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        log.addHandler(handler)
        try:
            yield
        except Exception as error:
            text = f"Failed: {explain(error) or error}"
            handler.handle(logging.makeLogRecord({"msg": text, "exc_info": sys.exc_info()}))
            raise
        finally:
            log.removeHandler(handler)
            with suppress(OSError):
                handler.close()


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the files that matter."""
