"""The W&B logger, and what every logger gets of a run beside its curves."""

import inspect
import os
import re
import secrets
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
from lightning.fabric.loggers.logger import rank_zero_experiment
from lightning.pytorch import loggers
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities import rank_zero_only

from mfgflow.errors import InputError, require_choice, require_number, suggest, warn
from mfgflow.runs.run_folder import RunFolder

_NO_RUN: Any = DummyLogger().experiment
"""It takes the place of a W&B run that could not start, and ignores every call."""


class WandbLogger(loggers.WandbLogger):
    """Lightning's, but it never prompts, logs offline where it must, and no failure of it stops a
    run. Its epochs count from one, as in history.csv.

    Args:
        project: By default $WANDB_PROJECT, or mfgflow.
        entity: By default $WANDB_ENTITY, or your own.
        group: By default $WANDB_RUN_GROUP, or the name of the sweep's or the run's folder.
        name: By default $WANDB_NAME, or the swept values, or the name of the run's folder.
        tags: One or several; by default $WANDB_TAGS.
        mode: online, offline, disabled, or auto: online if there is a key and $WANDB_MODE allows.
        timeout: The seconds to wait for W&B before logging offline.
        **options: Any other argument of Lightning's `WandbLogger` or of `wandb.init`.
    """

    def __init__(
        self,
        project: str | None = None,
        entity: str | None = None,
        group: str | None = None,
        name: str | None = None,
        tags: Sequence[str] | str = (),
        mode: str = "auto",
        timeout: float = 20,
        save_dir: str | Path = ".",
        **options: Any,
    ) -> None:
        require_choice("mode", mode, ("auto", "online", "offline", "disabled"))
        require_number("timeout", timeout, above=0)
        project = str(project or os.environ.get("WANDB_PROJECT") or "mfgflow")
        if len(project) > 128 or re.search(r"[/\\#?%:]", project):
            raise InputError(
                f"W&B refuses the project '{project}': it allows 128 characters, and none of "
                "/ \\ # ? % : among them. Name a team with logger.entity."
            )
        listed = [str(tag) for tag in (tags if isinstance(tags, list | tuple) else [tags])]
        for tag in (tag for tag in listed if not 1 <= len(tag) <= 64):
            raise InputError(f"W&B refuses the tag '{tag}'. Give it 1 to 64 characters.")
        if options:
            import wandb

            known = [*_arguments(loggers.WandbLogger), *_arguments(wandb.init)]
            for key in options.keys() - known:
                hint = suggest(key, [*_arguments(WandbLogger), *known])
                raise InputError(f"there is no setting '{key}'. {hint}")
        names = {"name": name and str(name), "group": group and str(group)}
        options |= {"project": project, "entity": entity, "tags": listed or None, **names}
        super().__init__(save_dir=save_dir, **options)
        self._mode, self._timeout = "offline" if self._offline else mode, timeout
        self._fitting, self._warned = True, False

    def identify(self, name: str, group: str, is_first_attempt: bool) -> None:
        """Name the run where the user has not. Each further attempt takes a new id, since an old
        one would start again at step 0 offline; `wandb agent` chooses that of the first."""
        init, given = self._wandb_init, os.environ.get("WANDB_RUN_ID")
        init["name"] = init["name"] or os.environ.get("WANDB_NAME") or name
        init["group"] = init["group"] or os.environ.get("WANDB_RUN_GROUP") or group
        self._id = init["id"] = init["id"] or is_first_attempt and given or secrets.token_hex(4)

    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._experiment is None:
            self._experiment = _NO_RUN
            with self._guarded():
                self._experiment = self._open()
                self._experiment.define_metric("epoch", hidden=True)
                self._experiment.define_metric("*", step_metric="epoch")
                self._experiment.define_metric("train/step_loss", step_metric="trainer/global_step")
        return self._experiment

    @property
    def version(self) -> str | None:
        return self._id

    def log_hyperparams(self, params: Any) -> None:
        with self._guarded():
            super().log_hyperparams(params)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "epoch" in metrics and self._fitting:
            metrics = {**metrics, "epoch": metrics["epoch"] + 1}
        with self._guarded():
            super().log_metrics(metrics, step)

    def after_save_checkpoint(self, checkpoint_callback: Any) -> None:
        with self._guarded():
            super().after_save_checkpoint(checkpoint_callback)

    def finalize(self, status: str) -> None:
        self._fitting = False  # from here on, Lightning's epoch is the number of those done
        with self._guarded():
            super().finalize(status)

    def _open(self) -> Any:
        os.environ.setdefault("WANDB_SILENT", "true")
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        mode = os.environ.get("WANDB_MODE", "online") if self._mode == "auto" else self._mode
        try:
            keyless = mode == "online" and not wandb.login(prompt=False, verify=False)
            return self._start("offline" if keyless else mode)
        except Exception as error:
            warn(f"W&B cannot be reached ({type(error).__name__}); logging offline.")
            self._id = self._wandb_init["id"] = secrets.token_hex(4)
            return self._start("offline")

    def _start(self, mode: Any) -> Any:
        import wandb

        waits = {"init_timeout": self._timeout if mode == "online" else 120}
        waits["finish_timeout"] = 6 * self._timeout
        init = {key: value for key, value in self._wandb_init.items() if value is not None}
        quiet = {"silent": True, "console": "off", "symlink": False, "finish_timeout_raises": True}
        init["settings"] = quiet | waits | dict(init.get("settings", {}))
        init["resume"] = init["resume"] if mode == "online" else None
        # A run that the user has open stays theirs; otherwise `wandb.log` reaches this one.
        return wandb.init(**{"reinit": "create_new" if wandb.run else None, **init}, mode=mode)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                warn(f"W&B failed ({error}); the run still gets all results.")
            self._warned = True


def _arguments(function: Any) -> list[str]:
    arguments = inspect.signature(function).parameters.values()
    return [argument.name for argument in arguments if argument.kind != argument.VAR_KEYWORD]


def named_logger(name: str, folder: Path) -> Logger:
    """The option of the `logger` config group with that name."""
    require_choice("logger", name, ("wandb", "csv", "tensorboard"))
    if name == "wandb":
        return WandbLogger(save_dir=folder)
    return (loggers.CSVLogger if name == "csv" else loggers.TensorBoardLogger)(folder, name)


class Replay(lightning.Callback):
    """Gives the loggers of a resumed run its earlier epochs, so that each has the whole curve."""

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        for logger in trainer.loggers:
            for row in module.history:
                metrics = {key: value for key, value in row.items() if key != "step"}
                logger.log_metrics(metrics | {"epoch": row["epoch"] - 1}, row["step"] - 1)


@contextmanager
def attempt(all_loggers: Sequence[Logger], config: dict[str, Any]) -> Iterator[None]:
    """Start the loggers with the config, and end each W&B run that this starts, as what it was."""
    dashboards = [x for x in all_loggers if isinstance(x, loggers.WandbLogger)]
    started = [x for x in dashboards if x._experiment is None and not _joins_open_run(x)]
    failed = True
    try:
        for logger in all_loggers:
            logger.log_hyperparams(config)
        yield
        failed = False
    finally:
        for logger in started:
            with _costing_no_run():
                if logger._experiment is not None:
                    _finish(logger._experiment, failed)
            logger._experiment = None


@rank_zero_only
def log_results(trainer: lightning.Trainer, folder: RunFolder, metrics: dict[str, float]) -> None:
    """The final metrics, and the figures and the operator for the loggers that can hold them."""
    figures = {f"figures/{path.stem}": path for path in sorted(folder.figures.glob("*.png"))}
    for logger in trainer.loggers:
        if isinstance(logger, loggers.WandbLogger):
            import wandb

            with _costing_no_run():
                run = logger.experiment
                if run is not _NO_RUN:
                    run.log({key: wandb.Image(str(path)) for key, path in figures.items()})
                    run.summary.update(metrics)
                    _log_operator(run, folder.operator)
            continue
        logged = trainer.logged_metrics.keys() | {"train/loss", "val/loss", "time/train_s"}
        logger.log_metrics(
            {k: v for k, v in metrics.items() if k not in logged}, trainer.global_step
        )
        if isinstance(logger, loggers.TensorBoardLogger):
            from matplotlib.image import imread

            for key, path in figures.items():
                logger.experiment.add_image(key, imread(path), dataformats="HWC")
        logger.finalize("success")


def _finish(run: Any, failed: bool) -> None:
    folder = getattr(run, "dir", None)
    try:
        run.finish(exit_code=int(failed))
    except TimeoutError:
        path = shlex.quote(str(Path(str(folder)).parent))
        warn(f"The upload to W&B took too long. Finish it with: wandb sync {path}")


def _log_operator(run: Any, operator: Path) -> None:
    """Offline, all that a sync needs must lie in W&B's own folder of the run. An artifact holds an
    absolute path, so the operator is a file of the run too, which survives a move."""
    import wandb

    artifact = wandb.Artifact(f"operator-{run.id}", type="operator")
    if run.offline:
        operator = Path(shutil.copytree(operator, Path(run.dir) / "operator", dirs_exist_ok=True))
        for file in operator.iterdir():
            run.save(str(file), base_path=run.dir, policy="end")
        artifact.add_dir(str(operator), skip_cache=True, policy="immutable")
    else:
        artifact.add_dir(str(operator))
    run.log_artifact(artifact)


def _joins_open_run(logger: Logger) -> bool:
    """Lightning's own logger takes over a run that the user has started, and will end."""
    if isinstance(logger, WandbLogger):
        return False
    import wandb

    return wandb.run is not None


@contextmanager
def _costing_no_run() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warn(f"W&B failed ({error}); the run still gets all results.")
