"""Planning a sweep: its jobs and their folders, and the closing table."""

import itertools
import logging
import math
import re
import shlex
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from mfgflow.config.compose import Composer, resolve
from mfgflow.config.flags import parse, path_override
from mfgflow.config.unused import warn_of_unread
from mfgflow.console import show_how_to_sync
from mfgflow.errors import InputError, MfgflowError, MfgflowWarning, warn
from mfgflow.runs.settings import settings_key, settings_of
from mfgflow.runs.sweep_folder import Job, SweepFolder, short_name

if TYPE_CHECKING:
    from mfgflow.training.plan import Plan

MAX_JOBS = 10_000
log = logging.getLogger("mfgflow")


def _job_for(sweep: SweepFolder, config: dict[str, Any], choices: dict[str, str]) -> Job:
    """The job with these settings. Its folder ends in their key, so no other job can take it."""
    key = settings_key(config)
    words = [f"{short_name(name)}-{value}" for name, value in choices.items()]
    stem = re.sub(r"[^A-Za-z0-9._-]+", "-", "_".join(words)).strip("-.")[:120] or "job"
    known = sweep.job(key)
    return Job(key, known.folder if known else f"{stem}_{key[:8]}", choices, settings_of(config))


def _choices(overrides: Sequence[str], axes: Sequence[str]) -> dict[str, str]:
    pairs = (text.partition("=") for text in overrides)
    return {key: value for key, _, value in pairs if key in axes}


def recorded_job(sweep: SweepFolder, config: dict[str, Any], overrides: Sequence[str]) -> Job:
    """A sweeper that chooses its jobs as it goes, such as Optuna's, has no record beforehand."""
    known = sweep.job(settings_key(config))
    return known or _job_for(sweep, config, _choices(overrides, sweep.axes()))


def _job_folder(_root_: DictConfig) -> str:
    sweep = SweepFolder(_root_.hydra.sweep.dir)
    return recorded_job(sweep, resolve(_root_), _root_.hydra.overrides.task).folder


OmegaConf.register_new_resolver("mfgflow.job_folder", _job_folder, replace=True)


def plan(
    compose: Composer, base: DictConfig, overrides: list[str], sweep: SweepFolder
) -> tuple[list[Job], list[str]]:
    """The jobs of a grid, or none for a search, and the swept keys. A mistake that all jobs share
    is refused here, at once."""
    from mfgflow.resources import planning_for_elsewhere

    presets = [f"{key}={value}" for key, value in (base.hydra.sweeper.get("params") or {}).items()]
    parsed = {o.get_key_element(): o for o in parse([*presets, *overrides], compose.loader)}
    typed = {override.get_key_element() for override in parse(overrides)}
    lacking = [key for key in parsed.keys() - typed if "." in key and not _has(base, key)]
    lacking = [key for key in lacking if key.partition(".")[0] not in parsed.keys() - typed]
    if lacking and not any(
        o.is_sweep_override() and compose.is_group(k) for k, o in parsed.items()
    ):
        raise InputError(
            f"The sweep varies {lacking[0]}, which this config lacks. Add it with "
            f"+{lacking[0]}=..., or write a sweep of your own without it, as in conf/sweep."
        )
    swept = {key: override for key, override in parsed.items() if override.is_sweep_override()}
    # The jobs of a cluster get other memory and GPUs than the node that submits them.
    on_cluster = "slurm" in str(base.hydra.launcher.get("_target_")).lower()
    rehearsing = planning_for_elsewhere if on_cluster else nullcontext
    if not base.hydra.sweeper._target_.endswith("BasicSweeper"):
        if "maximize" in str(base.hydra.sweeper.get("direction")):
            raise InputError(
                "A search follows val/loss, which is best when low. Set "
                "hydra.sweeper.direction=minimize."
            )
        ends = [[_end_of(override, end) for override in parsed.values()] for end in (0, -1)]
        with rehearsing():
            _refuse_if_all_are_wrong([compose(combination) for combination in ends], searching=True)
        return [], list(swept)
    counts = {key: _count(override) for key, override in swept.items()}
    if math.prod(counts.values()) > MAX_JOBS:
        raise InputError(f"A sweep can have {MAX_JOBS:,} jobs at most. Split it.")
    axes = [key for key, count in counts.items() if count > 1]
    (combinations,) = BasicSweeper.split_arguments(list(parsed.values()), None)
    checking = tqdm(combinations, "Checking", unit=" jobs", delay=3, leave=False)
    configs = [compose(combination) for combination in checking]
    jobs: dict[str, tuple[Job, DictConfig]] = {}
    with rehearsing():
        for combination, config in zip(combinations, configs, strict=True):
            job = _job_for(sweep, resolve(config), _choices(combination, axes))
            first, its_config = jobs.setdefault(job.key, (job, config))
            if first.choices != job.choices:
                if "auto" in (*first.choices.values(), *job.choices.values()):
                    _require_same_run({first.label: its_config, job.label: config})
                warn(f"{job.label} would give the results of {first.label}, and is not run again.")
        _refuse_if_all_are_wrong(configs)
    return [job for job, _ in jobs.values()], axes


def _require_same_run(configs: dict[str, DictConfig]) -> None:
    """Of two jobs with one key, by their labels. auto shares its key with an earlier release's
    default, and only the settled run tells whether it comes to that value."""
    try:
        one, other = (_rehearsed(resolve(x)).choices.by_setting() for x in configs.values())
    except InputError:
        return  # The job that is kept reports this itself.
    for name in (name for name in one if one[name].value != other[name].value):
        chosen = (one if one[name].automatic else other)[name].value
        raise InputError(
            f"{' and '.join(configs)} cannot share a sweep. Write {name}={chosen} for auto."
        )


def _has(config: DictConfig, key: str) -> bool:
    section, _, name = key.rpartition(".")
    return key.startswith("+") or name in (OmegaConf.select(config, section) or ())


def _count(override: Override) -> int:
    if not override.is_discrete_sweep():
        raise InputError(
            f"'{override.input_line}' is no list of values. Write {override.key_or_group}=1,2,3, "
            "or search it with sweep=optuna."
        )
    if not (count := len(list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1)))):
        raise InputError(f"'{override.input_line}' matches nothing. See the options with --help.")
    return count


def _end_of(override: Override, end: int) -> str:
    """The override at the first or the last of the values that a search may try."""
    if override.is_interval_sweep():
        interval: Any = override.value()
        if interval.start > interval.end:
            raise InputError(f"'{override.input_line}' runs backwards. Put the low end first.")
        values = [interval.start, interval.end]
    elif override.is_sweep_override():
        values = list(itertools.islice(override.sweep_string_iterator(), _count(override)))
    else:
        return str(override.input_line)
    return f"{override.get_key_element()}={values[end]}"


def _refuse_if_all_are_wrong(configs: list[DictConfig], searching: bool = False) -> None:
    warn_of_unread("train", configs[0])
    errors = []
    for config in map(resolve, configs):
        if searching and config["trainer"].get("limit_val_batches") == 0:
            raise InputError("A search follows val/loss. Leave validation on.")
        try:
            _rehearsed(config)
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _rehearsed(config: dict[str, Any]) -> "Plan":
    from mfgflow.config.objects import training_arguments
    from mfgflow.training.record import Origin
    from mfgflow.training.run import rehearse

    # Each job gives its own warnings.
    with warnings.catch_warnings(action="ignore", category=MfgflowWarning):
        return rehearse(**training_arguments(config), origin=Origin(config, group="sweep"))


def conclude(sweep: SweepFolder, planned: list[Job]) -> None:
    """Print every job's status, and the best of a search. Fail if any job is not finished."""
    jobs = [sweep.job(job.key) or job for job in planned] or sweep.jobs()
    if not jobs:
        return
    rows, finished = [("job", "status", "test/rmse_u or error")], {}
    for job in jobs:
        if (status := sweep.status(job)) == "finished":
            finished[job.key] = sweep.run(job).metrics()
        error = job.error if status == "failed" else ""
        result = f"{finished[job.key]['test/rmse_u']:.3g}" if job.key in finished else error
        rows.append((job.label, status, result))
    width = max(len(row[0]) for row in rows)
    log.info("\n%s", "\n".join(f"{a:<{width}}  {b:<11}  {c}".rstrip() for a, b, c in rows))
    if finished and not planned:
        losses = {key: metrics.get("val/loss", math.inf) for key, metrics in finished.items()}
        best = min((job for job in jobs if job.key in losses), key=lambda job: losses[job.key])
        settings = shlex.join(f"{key}={value}" for key, value in best.choices.items())
        log.info("Best, with val/loss %.3g: %s", losses[best.key], settings)
        log.info("Its run is in %s", sweep.run(best).shown)
    log.info(
        "Compare the jobs with: mfgflow-report %s", shlex.quote(path_override("sweep", sweep.path))
    )
    show_how_to_sync(sweep.path, "*/wandb")
    if unfinished := len(jobs) - len(finished):
        running = sum(row[1] == "running" for row in rows)
        note = f", and {running} of those are still running" * (running > 0)
        raise MfgflowError(
            f"{unfinished} of {len(jobs)} jobs did not finish{note}. {how_to_continue(sweep)}"
        )


def how_to_continue(sweep: SweepFolder) -> str:
    folder = shlex.quote(path_override("hydra.sweep.dir", sweep.path))
    return f"The same command with {folder} continues the sweep."
