"""What a fit tells its loggers, and the row that each epoch adds to its history."""

import time
from typing import Any

from mfgflow.errors import ConvergenceError
from mfgflow.training.losses import RunningMean


class EpochLog:
    """The module adds the loss of each batch to `training` or `validation`, and calls the methods
    from its hooks. `row` holds the values of the present epoch so far."""

    def __init__(self, module: Any) -> None:
        self._module, self._started = module, time.perf_counter()
        self.training, self.validation = RunningMean(), RunningMean()
        self.row: dict[str, float] = {}

    def start_clock(self) -> None:
        self._started = time.perf_counter()

    def continue_from(self, history: list[dict[str, float]]) -> None:
        """The seconds of a resumed fit include those of its earlier epochs."""
        self._started -= history[-1]["time/train_s"] if history else 0
        self.row = {}

    def start_epoch(self, with_lr: bool) -> None:
        self.row, self.training = {}, RunningMean()
        if with_lr:
            self.row["lr"] = float(self._module.trainer.optimizers[0].param_groups[0]["lr"])

    def end_step(self) -> None:
        trainer = self._module.trainer
        if trainer.log_every_n_steps and trainer.global_step % trainer.log_every_n_steps == 0:
            self._module.log("train/step_loss", self.training.losses[-1], sync_dist=True)
        if trainer.is_last_batch:
            self._log_mean("train/loss", self.training)

    def start_validation(self) -> None:
        self.validation = RunningMean()

    def end_validation_step(self, batch_idx: int) -> None:
        if [batch_idx + 1] == self._module.trainer.num_val_batches:
            self._log_mean("val/loss", self.validation)

    def end_epoch(self) -> dict[str, float]:
        """The epoch's row of the history."""
        module = self._module
        self._log_mean("train/loss", self.training)  # of an epoch that was cut short
        self.record("train/loss")
        self.row["time/train_s"] = time.perf_counter() - self._started
        for key in self.row.keys() & {"lr", "time/train_s"}:
            value = module.network.unit.new_tensor(self.row[key])
            module.log(key, value, reduce_fx="max", sync_dist=True)
        return {"epoch": module.current_epoch + 1, "step": module.global_step, **self.row}

    def record(self, name: str) -> None:
        """Put a logged loss into the row. One that is not finite ends the fit."""
        if (loss := self._module.trainer.callback_metrics.get(name)) is None:
            return
        if not loss.isfinite():
            raise ConvergenceError(
                f"The loss turned non-finite in epoch {self._module.current_epoch + 1}. Lower "
                "optimizer.lr, or set trainer.gradient_clip_val."
            )
        self.row[name] = float(loss)

    def _log_mean(self, name: str, running: RunningMean) -> None:
        if running.losses:
            options = {"on_step": False, "on_epoch": True, "prog_bar": True}
            mean = running.take(self._module.trainer.strategy)
            self._module.log(name, mean, batch_size=1, sync_dist=True, **options)
