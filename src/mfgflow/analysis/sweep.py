"""Reading a sweep's folder: what was swept, and each setting's results over its seeds."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfgflow.errors import InputError
from mfgflow.runs.run_folder import RunFolder
from mfgflow.runs.sweep_folder import Job, SweepFolder, short_name

_SEEDS = ("seed", "data.seed")


@dataclass
class Setting:
    """The jobs that differ in their seed alone."""

    values: dict[str, Any]
    """The value of each swept key."""
    runs: list[RunFolder]
    """The finished ones."""
    planned: int

    @property
    def label(self) -> str:
        return _label(self.values) or "all jobs"

    def statistics(self, metric: str) -> tuple[float, float] | None:
        """The mean and the sample standard deviation (NaN for one seed); None without values."""
        values = [m[metric] for m in (run.metrics() for run in self.runs) if metric in m]
        if not values:
            return None
        return float(np.mean(values)), float(np.std(values, ddof=1)) if values[1:] else np.nan


@dataclass
class Sweep:
    path: Path
    keys: list[str]
    """What was swept, besides the seed."""
    settings: list[Setting]
    missing: list[tuple[str, str, str]]
    """The label, status and error of each job that is not finished."""

    def summary(self) -> str:
        planned = sum(setting.planned for setting in self.settings)
        swept = ", ".join(self.keys) or "the seed alone"
        return f"{planned - len(self.missing)} of {planned} jobs are finished. Swept: {swept}."

    def slices(self, *axes: str) -> dict[str, list[Setting]]:
        """The settings with results, grouped by all swept keys but `axes`."""
        finished = (setting for setting in self.settings if setting.runs)
        return _grouped(
            finished, lambda s: _label({k: v for k, v in s.values.items() if k not in axes})
        )


def _label(values: dict[str, Any]) -> str:
    return ", ".join(f"{short_name(key)}={value}" for key, value in values.items())


def read_sweep(path: str | Path) -> Sweep:
    """The jobs in a folder of runs, such as that of `mfgflow-train -m`, grouped by their settings.

    Returns:
        A sweep whose `keys` are what was swept, and whose `missing` lists the unfinished jobs. Each
            of its `settings` gathers the `runs` that differ only in their seed. It has their swept
            `values`, and `statistics("test/rmse_u")` gives a metric's mean and standard deviation.
    """
    folder = SweepFolder(path)
    if not (jobs := folder.jobs()):
        raise InputError(f"There is no sweep at {path}. Name a folder that holds runs.")
    keys = _swept_keys(jobs)
    jobs.sort(key=lambda job: [_order(_value(job, key)) for key in (*keys, "seed")])
    settings, missing = [], []
    for members in _by_values(jobs, keys).values():
        setting = Setting({key: _value(members[0], key) for key in keys}, [], len(members))
        for job in members:
            if (status := folder.status(job)) == "finished":
                setting.runs.append(folder.run(job))
            else:
                label = _label(setting.values | {"seed": job.settings.get("seed")})
                missing.append((label, status, job.error))
        settings.append(setting)
    return Sweep(folder.path, keys, settings, missing)


def _swept_keys(jobs: list[Job]) -> list[str]:
    """The overrides that were swept, then whatever else tells jobs of other commands apart."""
    chosen = [key.lstrip("+") for job in jobs for key in job.choices]
    keys: list[str] = []
    for key in dict.fromkeys([*chosen, *(key for job in jobs for key in job.settings)]):
        groups = [jobs] if key in chosen else _by_values(jobs, keys).values()
        if key not in _SEEDS and any(len(_by_values(group, [key])) > 1 for group in groups):
            keys.append(key)
    return keys


def _value(job: Job, key: str) -> Any:
    return job.settings.get(key, job.choices.get(key, job.choices.get(f"+{key}")))


def _by_values(jobs: list[Job], keys: list[str]) -> dict[str, list[Job]]:
    return _grouped(jobs, lambda job: json.dumps([_order(_value(job, key)) for key in keys]))


def _order(value: Any) -> tuple[float, str]:
    return (float(value), "") if isinstance(value, int | float) else (np.inf, str(value))


def _grouped(items: Iterable[Any], key: Callable[[Any], str]) -> dict[str, list[Any]]:
    groups: dict[str, list[Any]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups
