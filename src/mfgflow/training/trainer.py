"""The `lightning.Trainer` of a run."""

import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from mfgflow.errors import InputError, call, require_count, require_number
from mfgflow.runs.run_folder import RunFolder
from mfgflow.training.callbacks import EpochBar, KeepBest
from mfgflow.training.checkpoints import LastCheckpoint, WholeCheckpoints
from mfgflow.training.loggers import Replay

_CHATTY = ("pytorch.utilities", "fabric.utilities", "pytorch.accelerators", "pytorch.trainer")
"""Lightning's banners and tips. Its profilers, summaries and callbacks still speak."""
_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "enable_autolog_hparams": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "check_val_every_n_epoch": 1,
    "early_stopping": None,
    "checkpoint_seconds": 2,
}


def build_trainer(
    arguments: dict[str, Any],
    callbacks: Sequence[Callback],
    loggers: Sequence[Logger],
    folder: RunFolder | None,
) -> lightning.Trainer:
    """A Trainer with these arguments, among which `early_stopping` and `checkpoint_seconds` are
    ours. Nothing is written yet."""
    options = _DEFAULTS | arguments
    _check(options)
    for part, kind in (*((x, Callback) for x in callbacks), *((x, Logger) for x in loggers)):
        if not isinstance(part, kind):
            raise InputError(f"{type(part).__name__} is no {kind.__name__} of lightning.pytorch.")

    own = _own_callbacks(options, callbacks, folder)
    del options["early_stopping"], options["checkpoint_seconds"]
    if folder is not None:
        options.setdefault("default_root_dir", folder.path)
    elif not any(isinstance(x, lightning.pytorch.callbacks.Checkpoint) for x in callbacks):
        options.setdefault("enable_checkpointing", False)

    options["plugins"] = _plugins(options)
    try:
        trainer = call(
            lightning.Trainer, callbacks=[*callbacks, *own], logger=loggers or False, **options
        )
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(str(error)) from None
    if trainer.world_size == 1:
        # Lightning takes Slurm's number of the task for the rank, and its loggers would keep
        # silent in all tasks but the first, though each has a run of its own.
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    return trainer


def _check(options: dict[str, Any]) -> None:
    """Refuse what Lightning would accept, or would fail on only after the labels are solved."""
    require_number("checkpoint_seconds", options["checkpoint_seconds"], at_least=0)
    for name in ("check_val_every_n_epoch", "early_stopping"):
        if options[name] is not None:
            require_count(name, options[name])
    if options["early_stopping"] and options.get("limit_val_batches") == 0:
        raise InputError("early_stopping follows val/loss. Leave validation on.")
    if options.get("gradient_clip_val") is not None:
        require_number("gradient_clip_val", options["gradient_clip_val"], at_least=0)
    for name in ("max_steps", "limit_train_batches", "limit_test_batches"):
        if options.get(name) == 0:
            raise InputError(f"{name}=0 would leave the run without results. Raise it.")
    for name in ("barebones", "limit_predict_batches"):
        if options.get(name):
            raise InputError(f"{name} does not fit a run, which logs, fits and tests. Remove it.")


def _own_callbacks(
    options: dict[str, Any], given: Sequence[Callback], folder: RunFolder | None
) -> list[Callback]:
    own: list[Callback] = [Replay()] if folder and folder.checkpoint.exists() else []
    if epochs := options["early_stopping"]:
        own.append(KeepBest(math.ceil(epochs / (options["check_val_every_n_epoch"] or 1))))
    has_bar = any(isinstance(callback, ProgressBar) for callback in given)
    if options.get("enable_progress_bar", True) and not has_bar:
        own.append(EpochBar())
    if folder is not None and options.get("enable_checkpointing", True):
        own.append(LastCheckpoint(folder, options["checkpoint_seconds"]))
    return own


def _plugins(options: dict[str, Any]) -> list[Any]:
    """The user's, and ours where theirs leave room. A strategy that is an object has its own."""
    given = options.get("plugins") or []
    plugins = list(given) if isinstance(given, list) else [given]
    if isinstance(options.get("strategy", "auto"), str):
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(WholeCheckpoints())
        has_environment = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
        if not has_environment and _starts_its_own_ranks(options):
            plugins.append(LightningEnvironment())
    return plugins


def _starts_its_own_ranks(options: dict[str, Any]) -> bool:
    """Whether a Slurm allocation's tasks are not to be taken for the ranks, as Lightning would."""
    devices, nodes, env = options["devices"], options.get("num_nodes", 1), os.environ
    if devices == 1 and nodes == 1:
        return True
    if "SLURM_JOB_ID" not in env or "TORCHELASTIC_RUN_ID" in env:
        return False
    tasks = int(env.get("SLURM_STEP_NUM_TASKS", 1))  # which srun sets, and sbatch does not
    if tasks == 1 and nodes == 1:
        return True
    each = len(devices) if isinstance(devices, list) else devices
    if tasks == 1 or (isinstance(each, int) and each > 0 and tasks != each * nodes):
        raise InputError(
            f"{nodes} node(s) with {each} device(s) each need a task for every device, and Slurm "
            f"started {tasks}. Use srun --nodes={nodes} --ntasks-per-node={each} mfgflow-train ..."
        )
    return False


@contextmanager
def calm() -> Iterator[None]:
    """Lightning without its banners and guesses, and with the usual ends of an interruption."""
    logs = [logging.getLogger(f"lightning.{name}") for name in _CHATTY]
    levels = [log.level for log in logs]
    try:
        for log in logs:
            log.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
            yield
    except MisconfigurationException as error:
        raise InputError(str(error)) from error
    except RuntimeError as error:
        if not str(error).startswith("Early stopping conditioned on metric"):
            raise
        raise InputError(str(error)) from error
    except SIGTERMException:  # its exit code would be 0
        raise SystemExit(143) from None
    except SystemExit as error:  # which would end a notebook's kernel
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
