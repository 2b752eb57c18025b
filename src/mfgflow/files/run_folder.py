"""The folder of one training run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mfgflow import storage, tables
from mfgflow.errors import InputError

FORMAT_VERSION = 1
HISTORY_COLUMNS = ("epoch", "train/loss", "val/loss", "lr", "time/train_s")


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

    def record(self) -> dict[str, Any]:
        """The format version, and the keys of the settings and of the family."""
        if not self.marker.is_file():
            raise InputError(f"There is no run at {self.path}. Check the path.")
        record = storage.read_json(self.marker, "Restore it from a copy, or train again.")
        storage.require_version(self.marker, record.get("format_version"), FORMAT_VERSION)
        return record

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
        return storage.read_json(self.metrics_file, "Delete it and resume the run.")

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

    def require_free_for(self, keys: dict[str, str]) -> None:
        """Refuse a folder that holds anything of another run."""
        if self.marker.exists():
            record = self.record()
            for name, key in keys.items():
                if record.get(name) != key:
                    raise InputError(
                        f"{self.path} holds a run that differs in its {name}, and it is left as it "
                        "is. Choose another folder."
                    )
            return
        ours = (self.config_file, self.operator, self.figures, self.history_file, self.checkpoint)
        for path in (self.metrics_file, *ours):
            if path.exists():
                raise InputError(f"{path} exists and would be overwritten. Choose another folder.")

    @contextmanager
    def claim(self, config: dict[str, Any], keys: dict[str, str]) -> Iterator[None]:
        """Hold the folder for one attempt. The system frees the lock if the process is killed."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another process is training in {self.path}. Wait for it.") from None
        try:
            self.require_free_for(keys)
            for folder in (self.path, self.checkpoint.parent, self.operator, self.figures):
                for partial in folder.glob(".*.partial"):
                    partial.unlink()
            storage.write_json(self.marker, {"format_version": FORMAT_VERSION, **keys})
            storage.write_file(self.config_file, yaml.safe_dump(config, sort_keys=False))
            yield
        finally:
            lock.release()
