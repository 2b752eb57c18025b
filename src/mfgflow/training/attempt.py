"""One attempt at a run: labels, fitting, testing, and what is written of them."""

import logging
import secrets
import tempfile
import time
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.loggers import Logger

from mfgflow import verdict
from mfgflow.analysis.figures import save_run_figures
from mfgflow.analysis.speed import measure_speed
from mfgflow.data.module import GamesDataModule
from mfgflow.errors import InputError, MfgflowError, naming, warn
from mfgflow.formats.whole import write_json
from mfgflow.networks import Network
from mfgflow.networks.description import name_of
from mfgflow.operator import load
from mfgflow.progress import Progress, display
from mfgflow.resources import thread_share
from mfgflow.runs.identity import Identity
from mfgflow.runs.run_folder import RunFolder
from mfgflow.training import checkpoints, loggers
from mfgflow.training.callbacks import EpochBar
from mfgflow.training.compatibility import require_compatible
from mfgflow.training.epochs import Epochs
from mfgflow.training.forecast import Forecast
from mfgflow.training.module import FlowMapModule
from mfgflow.training.plan import Plan, Run, seed_all
from mfgflow.training.record import Origin
from mfgflow.training.repeats import warning_once
from mfgflow.training.trainer import build_trainer, calm

log = logging.getLogger("mfgflow")

_TIMING_SHARE, _LEAST_TIMING_SECONDS = 0.05, 2.0
"""Timing the solver and the operator may take this share of the run, or else so many seconds."""


def _warn_if_it_cannot_load(folder: RunFolder, network: Network) -> None:
    """Now, while the trained network is still at hand."""
    own: Any = getattr(network, "own", None)
    if own is not None and not own.is_instance:
        try:
            load(folder.operator, network=own.module)
        except InputError as error:
            warn(f"The saved operator will not load from its class alone. {error}")


def _warn_of_corners(metrics: dict[str, float]) -> None:
    if (error := metrics["test/edge_max_u"]) > max(
        metrics["test/std_u"], 100 * metrics["test/rmse_u"]
    ):
        warn(
            f"At the corners of its box the operator is off by up to {error:.2g}. Predict with a "
            "tolerance there, which hands such games to the solver."
        )


class Attempt:
    """Making one builds Lightning's objects, and `run` does the work."""

    @calm()
    def __init__(
        self,
        plan: Plan,
        origin: Origin,
        folder: RunFolder | None,
        identity: Identity | None,
        logger: Any,
    ) -> None:
        self.plan, self.origin, self.folder, self.identity = plan, origin, folder, identity
        self.module = FlowMapModule(
            plan.network,
            plan.request.optimizer,
            plan.request.scheduler,
            plan.request.loss,
            plan.finish,
            plan.request.seed,
            plan.choices.target.value,
        )
        self.resumes = folder is not None and folder.checkpoint.is_file()
        if plan.request.init is not None and not self.resumes:
            self.module.description = plan.load_init()
        options = plan.request.trainer | {"accelerator": plan.sampler.device.type}
        if index := str(plan.request.trainer["accelerator"]).partition(":")[2]:
            options["devices"] = [int(index)] if plan.sampler.device.type == "cuda" else 1
        self.threads = options.pop("threads", None)
        with naming("logger"):
            all_loggers = self._loggers(logger, Path.cwd() if folder is None else folder.path)
        with naming("trainer"):
            self.trainer = build_trainer(options, plan.request.callbacks, all_loggers, folder)
            require_compatible(self.trainer, self.module.finish)
        if origin.group and self.trainer.world_size > 1:
            raise InputError(
                "DDP inside a sweep would hang. Use trainer.devices=1, and a launcher."
            )
        sampler = plan.sampler
        sampler.progress = sampler.progress and self.trainer.is_global_zero
        self.data = GamesDataModule(
            plan.family,
            batch_size=sampler.settings.batch_size,
            solver=plan.request.solver,
            check_game=False,
            sampler=sampler,
        )

    def run(self) -> Run:
        """Under DDP every rank trains and tests, and the first alone writes."""
        plan, trainer, folder = self.plan, self.trainer, self.folder
        if self.threads or self.origin.parallel:
            sharing = self.origin.parallel * trainer.num_devices
            torch.set_num_threads(self.threads or thread_share(sharing))
        with ExitStack() as stack:
            stack.enter_context(warning_once())
            forecast = stack.enter_context(self._forecast())
            plan.sampler.check_uniqueness()
            stack.enter_context(calm())
            identity = self.identity if trainer.is_global_zero else None
            if folder is not None and identity is not None:
                stack.enter_context(folder.claim(self.origin.config, identity))
                self._announce(folder)
            with Progress("Labels and closed-form fits", shown=forecast.shown):
                metrics = self._label()
            if folder is not None and identity is not None:
                folder.write_record(identity.record(has_labels=True))
            stack.enter_context(loggers.attempt(trainer.loggers, self._hyperparameters(metrics)))
            with self._screen():
                metrics |= self._fit()
            forecast.is_trained, waited = True, plan.sampler.seconds
            operator = self.module.operator()
            if not trainer.is_global_zero:
                folder = None
            elif folder is None and trainer.loggers:  # some take the figures and the operator
                folder = RunFolder(stack.enter_context(tempfile.TemporaryDirectory()))
            if folder is not None:
                folder.write_history(self.module.history)
                operator.save(folder.operator)
                _warn_if_it_cannot_load(folder, plan.network)
            with self._screen(), Progress("Testing", shown=forecast.shown):
                trainer.test(self.module, self.data, verbose=False)
            forecast.is_tested = True
            assert self.module.evaluation is not None
            metrics = self.module.evaluation.metrics | metrics
            metrics["data/unconverged"] = sum(self.data.sampler.unconverged.values())
            if trainer.is_global_zero:
                _warn_of_corners(metrics)
                with Progress("Timing the solver and the operator", shown=forecast.shown):
                    metrics |= self._speed(metrics, waited, forecast.elapsed)
            if folder is not None:
                save_run_figures(folder.figures, self.module.evaluation, self.module.history)
                loggers.log_results(trainer, folder, metrics)
                write_json(folder.metrics_file, metrics)
        self._conclude(metrics)
        written = self.folder.path if self.folder and trainer.is_global_zero else None
        return Run(operator, metrics, self.module.history, written)

    def _forecast(self) -> Forecast:
        data, finish, bar = (
            self.plan.sampler.settings,
            self.module.finish,
            self.trainer.progress_bar_callback,
        )
        epochs = Epochs.of(
            self.trainer, data.n_train, data.batch_size, finish.share if finish else 0
        )
        return Forecast(self.plan, epochs, bar if isinstance(bar, EpochBar) else None)

    def _screen(self) -> AbstractContextManager[None]:
        """A progress bar of the user's own has the screen to itself."""
        is_ours = isinstance(self.trainer.progress_bar_callback, EpochBar | None)
        return nullcontext() if is_ours else display.paused()

    def _speed(self, metrics: dict[str, float], waited: float, elapsed: float) -> dict[str, float]:
        """`waited` is the time that this attempt's labels took. The cost of the operator prices
        them at the solver's measured time instead, which no cache or worker can hide."""
        sampler, solver = self.plan.sampler, self.plan.request.solver
        games, seconds = (
            sampler.settings.n_samples,
            max(_LEAST_TIMING_SECONDS, _TIMING_SHARE * elapsed),
        )
        try:
            speed = measure_speed(self.module.operator(), solver, sampler.draws, games, seconds)
        except MfgflowError as error:
            warn(f"The solver and the operator could not be timed. {error}")
            return {}
        fitting = max(0, metrics["time/sample_s"] + metrics["time/train_s"] - waited)
        return {
            verdict.SOLVER: speed.solver,
            verdict.OPERATOR: speed.operator,
            verdict.BATCH: speed.games,
            verdict.COST: fitting + games * sampler.solves_per_label * speed.solver,
        }

    def _conclude(self, metrics: dict[str, float]) -> None:
        """A command that runs alone gives these lines itself, below its table of the metrics."""
        lines = "\n".join(verdict.verdict(metrics))
        if self.origin.group:
            log.info("%s", lines)
        elif not self.origin.parallel and self.plan.sampler.progress:
            display.say(lines)

    def _announce(self, folder: RunFolder) -> None:
        plan, verb = self.plan, "Resuming" if self.resumes else "Training"
        game = f"{plan.family.model.name}, {plan.family.domain.d} states"
        log.info("%s network=%s on %s, in %s", verb, name_of(plan.network), game, folder.shown)
        if self.origin.show_game is not None:
            self.origin.show_game(plan.family.game)
        if lines := plan.choices.lines():
            log.info("%s", "\n".join(["Chosen for this run:", *lines]))
        if plan.findings and not self.origin.group:
            log.info("%s", plan.findings)

    def _loggers(self, given: Any, folder: Path) -> list[Logger]:
        if callable(given):
            given = given(folder)
        elif given is True:  # Lightning's own default is this logger too.
            given = "csv"
        listed = given if isinstance(given, list | tuple) else [given] if given else []
        built = [loggers.named_logger(x, folder) if isinstance(x, str) else x for x in listed]
        name = folder.absolute().name if self.folder else f"run-{secrets.token_hex(3)}"
        # The jobs of a sweep share an environment, and could not share its run id.
        is_first = not (self.origin.group or self.folder and self.folder.marker.exists())
        for logger in built:
            if isinstance(logger, loggers.WandbLogger):
                logger.identify(self.origin.name or name, self.origin.group or name, is_first)
        return built

    def _label(self) -> dict[str, float]:
        """Before the Trainer starts its ranks, which would time out waiting for a long solve."""
        start, device = time.perf_counter(), self.trainer.strategy.root_device
        seed_all(self.plan.request.seed)
        self.module.prepare(self.data, device)
        self.data.labels("validation")
        return {
            "network/parameters": sum(weight.numel() for weight in self.plan.network.parameters()),
            "time/sample_s": time.perf_counter() - start,
        }

    def _hyperparameters(self, metrics: dict[str, float]) -> dict[str, Any]:
        """The config, the choices, and plain fields by which a dashboard groups runs."""
        network, family = self.plan.network, self.plan.family
        settings = self.origin.config["network"] | network.arguments
        plain = {key: settings[key] for key in ("width", "depth") if key in settings}
        plain |= {"parameters": metrics["network/parameters"], "architecture": name_of(network)}
        plain |= {"game": family.model.name.lower(), "d": family.domain.d}
        return self.origin.config | plain | {"choices": self.plan.choices.plain()}

    def _fit(self) -> dict[str, float]:
        trainer, module, folder = self.trainer, self.module, self.folder
        path = folder.checkpoint if folder and checkpoints.is_sound(folder.checkpoint) else None
        if self.resumes and path is None and self.plan.request.init is not None:
            module.description = self.plan.load_init()
        trainer.fit(module, self.data, ckpt_path=path, weights_only=True)
        history, keeps_best = module.history, self.plan.request.trainer.get("early_stopping")
        if not history:
            raise InputError("Training was stopped before its first step. Raise trainer.max_time.")
        if "val/loss" not in history[-1] and trainer.enable_validation:
            kept = keeps_best and any("val/loss" in row for row in history)
            if not kept:
                history[-1] |= trainer.validate(module, self.data, verbose=False)[0]
        metrics = {key: history[-1][key] for key in ("train/loss", "time/train_s")}
        if held_out := [row["val/loss"] for row in history if "val/loss" in row]:
            # A callback may have replaced the weights since, as one that averages them does.
            metrics["val/loss"] = module.held_out_loss()
            if metrics["val/loss"] > 3 * min(held_out) > 0:
                warn(
                    f"The held-out loss ended {metrics['val/loss'] / min(held_out):.0f} times "
                    "above its lowest. Raise data.n_samples, or set trainer.early_stopping=10."
                )
        if len(history) < (trainer.max_epochs or 0) and trainer.is_global_zero:
            log.info("Stopped after %d of %d epochs.", len(history), trainer.max_epochs)
        if self.data.rounds:
            metrics["data/adaptive"] = self.data.added
        return metrics | {"train/epochs": len(history), "data/solved": self.data.sampler.solved}
