"""The function that Hydra runs: one run, alone or as a job of a sweep."""

import logging
import math
import os
import shlex
import signal
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mfgflow import console
from mfgflow.config.compose import make_importable, resolve
from mfgflow.config.flags import parse, path_override
from mfgflow.config.saved import foreign_targets
from mfgflow.config.sweeps import recorded_job
from mfgflow.errors import Interrupted, explain
from mfgflow.progress import display
from mfgflow.runs.run_folder import AlreadyFinished, AlreadyRunning, RunFolder
from mfgflow.runs.sweep_folder import SweepFolder

log = logging.getLogger("mfgflow")


def run_job(config: DictConfig) -> float | None:
    """Returns the held-out loss, for sweepers that search. Launchers import this by name."""
    console.set_up()  # a launcher's worker has run no command
    hydra, resolved = HydraConfig.get(), resolve(config) | {"resume": None, "trust": []}
    sources = (source.path for source in hydra.runtime.config_sources if source.schema == "file")
    make_importable(hydra.runtime.cwd, *sources)
    folder = RunFolder(hydra.runtime.output_dir)
    if hydra.mode == RunMode.MULTIRUN:
        return _in_sweep(resolved, folder, hydra)
    try:
        run = _train(resolved, folder, hydra, parallel=1)
    except Interrupted as interruption:
        if folder.marker.exists():
            arguments = [path_override("resume", folder.shown)]
            if foreign := foreign_targets(resolved):
                arguments.append(f"trust=[{','.join(foreign)}]")
            interruption.advice = f"Continue with: mfgflow-train {shlex.join(arguments)}"
        raise
    except Exception as error:
        console.exit_if_explained(error)  # here, since Hydra would add a line of its own
        raise
    if run.folder is not None:
        console.show_metrics(run.metrics)
        console.show_how_to_sync(folder.shown, "wandb")
        log.info("The operator, metrics.json and figures/ are in %s", folder.shown)
    return run.metrics.get("val/loss")


def _train(config: dict[str, Any], folder: RunFolder, hydra: Any, **origin: Any) -> Any:
    from mfgflow.config.objects import training_arguments
    from mfgflow.games.library.graph import show_graph
    from mfgflow.training.record import Origin
    from mfgflow.training.run import train

    arguments = training_arguments(config)
    chosen = [o.key_or_group for o in parse(hydra.overrides.task) if not o.is_delete()]
    return train(
        **arguments,
        folder=folder.path,
        origin=Origin(config, chosen, show_game=show_graph, **origin),
    )


def _in_sweep(config: dict[str, Any], folder: RunFolder, hydra: Any) -> float:
    """Record how the job went; its failure must not stop the others."""
    from mfgflow.resources import cores

    sweep = SweepFolder(Path(hydra.runtime.cwd) / hydra.sweep.dir)
    job = recorded_job(sweep, config, hydra.overrides.task)
    job.folder, job.error = os.path.relpath(folder.path, sweep.path), ""
    sweep.write(job)
    jobs = hydra.launcher.get("n_jobs", 1)  # a cluster gives each job cores of its own
    parallel = max(1, jobs if jobs > 0 else cores() + 1 + jobs)
    try:
        names = {"name": job.label, "group": sweep.path.resolve().name}
        with display.shared(job.label) if parallel > 1 else nullcontext():
            metrics = _train(config, folder, hydra, parallel=parallel, **names).metrics
    except AlreadyFinished:
        log.info("Finished earlier: %s", job.label)
        metrics = folder.metrics()
    except AlreadyRunning:
        log.info("Running in another process: %s", job.label)
        return math.inf
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGTERM:  # which a launcher's worker has no other way to tell
            job.error = "It was stopped by SIGTERM, and will resume from its checkpoint."
            sweep.write(job)
        raise
    except Exception as error:
        job.error = explain(error) or f"{type(error).__name__}: {error}".splitlines()[0]
        log.error("Failed: %s: %s", job.label, job.error, exc_info=explain(error) is None)
        sweep.write(job)
        with suppress(OSError):
            folder.path.rmdir()
        return math.inf
    return metrics.get("val/loss", math.inf)
