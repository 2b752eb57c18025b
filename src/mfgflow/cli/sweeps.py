"""Sweeps: naming and recording their jobs, letting each fail alone, and the closing table."""

import itertools
import math
import os
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mfgflow.cli.arguments import Composer, parse, path_override, resolve
from mfgflow.cli.console import explain, log, show_how_to_sync
from mfgflow.cli.saved_config import settings_key, settings_of
from mfgflow.errors import InputError, MfgflowError
from mfgflow.files.run_folder import RunFolder
from mfgflow.files.sweep_folder import Job, SweepFolder, short_name

MAX_JOBS = 10_000


def _job_for(sweep: SweepFolder, config: dict[str, Any], choices: dict[str, str]) -> Job:
    """The job with these settings. Its folder ends in their key, so no other job can take it."""
    key = settings_key(config)
    words = [f"{short_name(name)}-{value}" for name, value in choices.items()]
    stem = re.sub(r"[^A-Za-z0-9._-]+", "-", "_".join(words)).strip("-.")[:120] or "job"
    known = sweep.job(key)
    return Job(key, known.folder if known else f"{stem}_{key[:8]}", choices, settings_of(config))


def _recorded_job(sweep: SweepFolder, config: dict[str, Any], overrides: Sequence[str]) -> Job:
    """A sweeper that chooses its jobs as it goes, such as Optuna's, has no record beforehand."""
    choices = {key: value for key, _, value in (text.partition("=") for text in overrides)}
    return sweep.job(settings_key(config)) or _job_for(sweep, config, choices)


def _job_folder(_root_: DictConfig) -> str:
    sweep = SweepFolder(_root_.hydra.sweep.dir)
    return _recorded_job(sweep, resolve(_root_), _root_.hydra.overrides.task).folder


OmegaConf.register_new_resolver("mfgflow.job_folder", _job_folder, replace=True)


def plan_jobs(
    compose: Composer, base: DictConfig, overrides: list[str], sweep: SweepFolder
) -> list[Job]:
    """Every job of a grid sweep. A mistake that all of them share is refused here, at once."""
    if not base.hydra.sweeper._target_.endswith("BasicSweeper"):
        return []
    presets = [f"{key}={value}" for key, value in (base.hydra.sweeper.params or {}).items()]
    axes: dict[str, list[str]] = {}
    for override in parse([*presets, *overrides]):
        key = override.get_key_element()
        if not override.is_sweep_override():
            axes[key] = [str(override.input_line)]
        elif override.is_discrete_sweep():
            values = itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1)
            axes[key] = [f"{key}={value}" for value in values]
        else:
            raise InputError(f"'{override.input_line}' is no list of values. Write {key}=1,2,3.")
    combinations = list(itertools.islice(itertools.product(*axes.values()), MAX_JOBS + 1))
    if len(combinations) > MAX_JOBS:
        raise InputError(f"A sweep can have {MAX_JOBS:,} jobs at most. Split it.")
    jobs, configs = {}, []
    for combination in combinations:
        pairs = zip(axes.items(), combination, strict=True)
        choices = {key: text.partition("=")[2] for (key, values), text in pairs if len(values) > 1}
        configs.append(resolve(compose(combination)))
        job = _job_for(sweep, configs[-1], choices)
        jobs[job.key] = job
    _refuse_if_all_are_wrong(configs)
    return list(jobs.values())


def _refuse_if_all_are_wrong(configs: list[dict[str, Any]]) -> None:
    from mfgflow.cli.building import build_plan

    errors = []
    for config in configs:
        try:
            build_plan(config, progress=False, in_sweep=True)
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def run_in_sweep(config: dict[str, Any], hydra: Any) -> float:
    """Run a job and record how it went. Returns its held-out loss, for sweepers that search."""
    from mfgflow.cli.job import run_job

    sweep = SweepFolder(Path(hydra.runtime.cwd) / hydra.sweep.dir)
    folder = RunFolder(hydra.runtime.output_dir)
    job = _recorded_job(sweep, config, hydra.overrides.task)
    job.folder, job.error = os.path.relpath(folder.path, sweep.path), ""
    sweep.write(job)
    try:
        metrics = run_job(
            config, folder, job.label, sweep.path.resolve().name, _parallel_jobs(hydra)
        )
    except Exception as error:
        job.error = explain(error) or f"{type(error).__name__}: {error}".splitlines()[0]
        log.error("Failed: %s: %s", job.label, job.error, exc_info=explain(error) is None)
        sweep.write(job)
        with suppress(OSError):
            folder.path.rmdir()
        return math.inf
    return metrics["val/loss"]


def _parallel_jobs(hydra: Any) -> int:
    """How many jobs share this machine's cores. A cluster gives each job cores of its own."""
    from mfgflow.resources import cores

    jobs = hydra.launcher.get("n_jobs", 1)
    return max(1, jobs if jobs > 0 else cores() + 1 + jobs)


def conclude(sweep: SweepFolder, planned: list[Job]) -> None:
    """Print every job's status, and fail if any is not finished."""
    jobs = [sweep.job(job.key) or job for job in planned] or sweep.jobs()
    rows = [("job", "status", "test/rmse_u or error")]
    for job in jobs:
        status = sweep.status(job)
        result = (
            f"{sweep.run(job).metrics()['test/rmse_u']:.3g}" if status == "finished" else job.error
        )
        rows.append((job.label, status, result))
    width = max(len(row[0]) for row in rows)
    log.info("\n%s", "\n".join(f"{a:<{width}}  {b:<11}  {c}".rstrip() for a, b, c in rows))
    log.info(
        "Compare the jobs with: mfgflow-report %s", shlex.quote(path_override("sweep", sweep.path))
    )
    show_how_to_sync(sweep.path, "*/wandb")
    if unfinished := sum(row[1] != "finished" for row in rows[1:]):
        raise MfgflowError(
            f"{unfinished} of {len(jobs)} jobs did not finish. {how_to_continue(sweep)}"
        )


def how_to_continue(sweep: SweepFolder) -> str:
    folder = shlex.quote(path_override("hydra.sweep.dir", sweep.path))
    return f"The same command with {folder} continues the sweep."
