"""One training job: alone, resumed, or within a sweep."""

import logging
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from mfgflow.cli.arguments import path_override
from mfgflow.cli.building import build, build_plan
from mfgflow.cli.console import Interrupted, explain, log, show_how_to_sync, show_metrics
from mfgflow.cli.saved_config import settings_key
from mfgflow.errors import InputError
from mfgflow.files.run_folder import RunFolder
from mfgflow.games import check_game
from mfgflow.games.description import identity
from mfgflow.resources import thread_share
from mfgflow.storage import require_writable
from mfgflow.training.tracking import Tracker


def run_job(
    config: dict[str, Any], folder: RunFolder, name: str = "", group: str = "", parallel: int = 1
) -> dict[str, float]:
    """Train, resume, or leave a finished job of a sweep alone. `group` names the sweep, if any."""
    plan = build_plan(config, progress=parallel == 1, in_sweep=bool(group))
    tracker, trainer, family = build(config, "logger", Tracker), plan.trainer, plan.sampler.family
    torch.set_num_threads(trainer.threads or thread_share(parallel * trainer.devices))
    if trainer.distributed and _rank() > 0:
        from mfgflow.training.run import assist

        plan.sampler.progress = False
        assist(plan, folder)
        return {}

    keys = {"settings": settings_key(config), "game": identity(family)[:16]}
    folder.require_free_for(keys)
    if folder.finished:
        if not group:
            raise InputError(f"{folder.path} holds a finished run. Choose another folder.")
        log.info("Finished earlier: %s", name)
        return folder.metrics()
    require_writable(folder.marker)
    if plan.sampler.settings.check_uniqueness:
        plan.sampler.check_uniqueness()

    with folder.claim(config, keys), _logged(folder):
        verb = "Resuming" if folder.checkpoint.is_file() else "Training"
        game, d = type(family.game).__name__, family.domain.d
        log.info(
            "%s network=%s on %s, %d states, in %s",
            verb,
            plan.network.kind,
            game,
            d,
            _shown(folder),
        )
        if not group:
            log.info("%s", check_game(family.game, family.terminal_cost))
        from mfgflow.training.run import train  # Lightning loads only once all is found in order

        own_name = folder.path.absolute().name
        metrics = train(plan, folder, tracker, config, name or own_name, group or own_name)
        if not group:
            show_metrics(metrics)
            show_how_to_sync(_shown(folder), "wandb")
            log.info("The operator, metrics.json and figures/ are in %s", _shown(folder))
    return metrics


def _rank() -> int:
    """Above zero in a process that Lightning, torchrun or srun started as a further rank."""
    return max(
        int(os.environ.get(name, 0)) for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


def _shown(folder: RunFolder) -> Path:
    path = folder.path.absolute()
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


@contextmanager
def _logged(folder: RunFolder) -> Iterator[None]:
    """Copy the job's messages, and the traceback of its failure, into its log file."""
    handler = logging.FileHandler(folder.log_file, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    handler.handleError = lambda record: None  # type: ignore[method-assign]  # a full disk
    log.addHandler(handler)
    try:
        yield
    except Interrupted as interruption:
        argument = shlex.quote(path_override("resume", _shown(folder)))
        interruption.advice = f"Continue with: mfgflow-train {argument}"
        raise
    except Exception as error:
        log.debug("Failed: %s", explain(error) or error, exc_info=True)
        raise
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            handler.close()
