"""The folder of a sweep: a run folder for each job, and a record of every job asked for."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError
from mfgflow.formats import whole
from mfgflow.runs.run_folder import RunFolder
from mfgflow.runs.settings import settings_of

FORMAT_VERSION = 1


@dataclass
class Job:
    key: str
    """The key of its settings."""
    folder: str
    """Its run folder, relative to the sweep's."""
    choices: dict[str, str]
    """The swept overrides that made it."""
    settings: dict[str, Any]
    """All that decides its results, under dotted keys."""
    error: str = ""

    @property
    def label(self) -> str:
        return " ".join(f"{short_name(k)}={v}" for k, v in self.choices.items()) or self.folder


class SweepFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self._records = self.path / ".jobs"

    def write(self, job: Job) -> None:
        content = {"format_version": FORMAT_VERSION, **asdict(job)}
        whole.write_json(self._records / f"{job.key}.json", content)

    def write_axes(self, keys: list[str]) -> None:
        """Which keys a search varies; its jobs are not known beforehand, and cannot tell."""
        whole.write_file(self._records / "axes.txt", "\n".join(keys))

    def axes(self) -> list[str]:
        file = self._records / "axes.txt"
        return file.read_text(encoding="utf-8").splitlines() if file.is_file() else []

    def job(self, key: str) -> Job | None:
        file, remedy = self._records / f"{key}.json", "Delete it and run the sweep again."
        if not file.is_file():
            return None
        content = whole.read_json(file, remedy)
        whole.require_version(file, content.pop("format_version", None), FORMAT_VERSION)
        try:
            return Job(**content)
        except TypeError:
            raise InputError(f"{file} is damaged. {remedy}") from None

    def jobs(self) -> list[Job]:
        """Those that were asked for; in a folder that no sweep wrote, the runs that it holds."""
        files = sorted(self._records.glob("*.json"))
        if recorded := [job for file in files if (job := self.job(file.stem))]:
            return recorded
        runs = (RunFolder(marker.parent) for marker in sorted(self.path.glob("*/run.json")))
        return [
            Job(run.record()["settings"], run.path.name, {}, settings_of(run.config()))
            for run in runs
        ]

    def run(self, job: Job) -> RunFolder:
        return RunFolder(self.path / job.folder)

    def status(self, job: Job) -> str:
        """finished, running, failed, unfinished or not started. A result outranks the error of
        an attempt before it, but not a later one, such as that the game has been edited since."""
        run, record = self.run(job), self._records / f"{job.key}.json"
        started = run.marker.is_file() and run.record().get("settings") == job.key
        if started and run.finished:
            later = job.error and record.stat().st_mtime > run.metrics_file.stat().st_mtime
            return "failed" if later else "finished"
        if started and run.is_running:
            return "running"
        return "failed" if job.error else "unfinished" if started else "not started"


def short_name(key: str) -> str:
    """width for network.width; other groups stay, since `lr` or `b` alone says too little."""
    return key.lstrip("+").removeprefix("network.").removeprefix("data.")
