"""From the arguments of `mfgflow-train` to Hydra's run or sweep."""

import argparse
import logging
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig

from mfgflow.config import saved, sweeps
from mfgflow.config.compose import Composer, UnknownKey, resolve
from mfgflow.config.flags import parse, path_override
from mfgflow.config.jobs import run_job
from mfgflow.config.unused import idle_in_training, warn_of_unread
from mfgflow.errors import InputError, Interrupted, MfgflowError, explain, warn_of_idle
from mfgflow.formats.whole import require_writable
from mfgflow.runs.run_folder import RunFolder
from mfgflow.runs.settings import flatten, settings_of
from mfgflow.runs.sweep_folder import SweepFolder

log = logging.getLogger("mfgflow")


def launch(arguments: argparse.Namespace) -> None:
    compose, overrides = Composer("train", arguments), arguments.overrides
    if arguments.shell_completion or arguments.hydra_help:
        compose.inform(overrides)
    source = _take_saved_config(compose, overrides)
    base, for_hydra = _compose_base(compose, overrides)
    compose.inform(for_hydra)
    multirun = arguments.multirun or base.hydra.mode == RunMode.MULTIRUN
    parsed = parse(overrides)
    if not multirun and (swept := [o.input_line for o in parsed if o.is_sweep_override()]):
        raise InputError(f"'{swept[0]}' lists several values. Add -m to sweep, or quote the value.")
    warn_of_idle([o.key_or_group for o in parsed], idle_in_training(base, multirun))
    if multirun:
        if base.get("resume") is not None:
            raise InputError("To continue a sweep, repeat its command with its hydra.sweep.dir.")
        arguments.multirun, arguments.run = True, False
        _sweep(compose, base, overrides, for_hydra)
        return
    config = resolve(base)
    warn_of_unread("train", base)
    folder = Path(base.hydra.run.dir).expanduser()
    if source and base.resume is not None:
        given = [o.value() for o in parsed if o.key_or_group == "hydra.run.dir"]
        if given and folder.resolve() != source.path.resolve():
            raise InputError("A resumed run stays in its folder. Leave out hydra.run.dir.")
        _require_same_settings(source, config)
        if source.finished:
            log.info("%s is finished already.", source.path)
            return
        folder = source.path
    _run(compose, folder, overrides)


def _take_saved_config(compose: Composer, overrides: list[str]) -> RunFolder | None:
    """With `resume=` or `rerun=`, compose on top of that run's config from now on."""
    parsed = parse(overrides)
    wanted = [o for o in parsed if o.key_or_group in ("resume", "rerun", "trust")]
    if swept := [o.input_line for o in wanted if o.is_sweep_override()]:
        raise InputError(f"'{swept[0]}' lists several values. Name one run, or quote its path.")
    flags = compose.arguments
    if flags.config_name not in (None, saved.PRIMARY) or flags.config_path:
        given = _compose_base(compose, overrides)[0]  # a user's own config may set them
        values = {key: given.get(key) for key in ("resume", "rerun", "trust")}
    else:
        values = {o.key_or_group: o.value() for o in wanted}
    runs = {key: values[key] for key in ("resume", "rerun") if values.get(key) is not None}
    if not runs:
        return None
    if len(runs) > 1:
        raise InputError("resume continues a run, and rerun starts a new one. Give one of them.")
    ((key, path),) = runs.items()
    folder, trusted = RunFolder(str(path)), values.get("trust") or []
    used = saved.store_as_primary(folder, parsed, key == "resume")
    if not (key == "resume" and folder.finished):
        saved.require_trusted(used, [trusted] if isinstance(trusted, str) else trusted)
    flags.config_name = saved.PRIMARY
    return folder


def _compose_base(compose: Composer, overrides: list[str]) -> tuple[DictConfig, list[str]]:
    """The config above all jobs, and the overrides with which Hydra can compose it.

    A swept group is at its default there, which may lack a key that the swept options have. Each
    job is still held to the overrides as they were typed.
    """
    swept = any(
        o.is_sweep_override() and compose.is_group(o.key_or_group) for o in parse(overrides)
    )
    while True:
        try:
            return compose(overrides), overrides
        except UnknownKey as unknown:
            forced = [f"++{x}" if x.startswith(f"{unknown.key}=") else x for x in overrides]
            if not swept or forced == overrides or "." not in unknown.key:
                raise
            overrides = forced


def _require_same_settings(folder: RunFolder, config: dict[str, Any]) -> None:
    from mfgflow.runs.stored_choices import recorded_values  # It loads PyTorch.

    saved_config = folder.config()
    before, now = settings_of(saved_config), settings_of(config)
    changed = [key for key in {**now, **before} if before.get(key) != now.get(key)]
    # Some values have the same settings as auto, and only the record tells what auto came to.
    asked, stated = flatten(saved_config), flatten(config)
    for key, chosen in recorded_values(folder.record()).items():
        if stated.get(key) not in (asked.get(key), chosen, "auto"):
            changed.append(key)
    for key in changed:
        state = "is finished" if folder.finished else "keeps its settings"
        start = f"init={folder.path} " * folder.finished
        raise InputError(
            f"{folder.path} {state}, so {key} cannot change. For a new run with that change, "
            f"use {start}rerun={folder.path} in place of resume."
        )


def _run(compose: Composer, folder: Path, overrides: list[str]) -> None:
    require_writable(folder / "run.json")
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        compose.start_hydra(run_job, [*overrides, path_override("hydra.run.dir", folder)])
    finally:
        for path in new_folders:  # Hydra makes them before the job can refuse
            with suppress(OSError):
                path.rmdir()


def _sweep(compose: Composer, base: DictConfig, overrides: list[str], for_hydra: list[str]) -> None:
    sweep = SweepFolder(base.hydra.sweep.dir)
    jobs, axes = sweeps.plan(compose, base, overrides, sweep)
    require_writable(sweep.path / "multirun.yaml")
    sweep.write_axes(axes)
    for job in jobs:
        sweep.write(job)
    _tie_workers_to_this_process()
    try:
        compose.start_hydra(run_job, [*for_hydra, path_override("hydra.sweep.dir", sweep.path)])
    except Interrupted as interruption:
        interruption.advice = sweeps.how_to_continue(sweep)
        raise
    except Exception as error:  # a worker was killed, say; the table tells which jobs got through
        with suppress(MfgflowError):
            sweeps.conclude(sweep, jobs)
        cause = explain(error) or f"{type(error).__name__}: {error}".strip()
        raise MfgflowError(f"The sweep stopped: {cause} {sweeps.how_to_continue(sweep)}") from error
    sweeps.conclude(sweep, jobs)


def _tie_workers_to_this_process() -> None:
    """The joblib launcher asks for loky by name, and has no setting for an initializer."""
    from joblib.parallel import LokyBackend, register_parallel_backend

    from mfgflow.resources import end_with_parent

    register_parallel_backend("loky", partial(LokyBackend, initializer=end_with_parent))
