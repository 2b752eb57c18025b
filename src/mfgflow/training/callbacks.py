"""Early stopping that keeps the best weights, and a progress bar over the epochs."""

import math
from typing import Any

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ProgressBar
from torch import Tensor

from mfgflow.progress import Progress


class KeepBest(EarlyStopping):
    """Stops after `patience` epochs that validate no better, and goes back to the best weights."""

    def __init__(self, patience: int) -> None:
        super().__init__("val/loss", patience=patience, check_on_train_epoch_end=True)
        self.weights: dict[str, Tensor] | None = None

    @property
    def state_key(self) -> str:
        return "KeepBest"

    def on_validation_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        """The weights are copied now, since a callback may validate others than it trains."""
        core = trainer.lightning_module.get_submodule("network.core")
        self._validated = {name: x.clone() for name, x in core.state_dict().items()}

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if "val/loss" in module.history[-1]:
            super().on_train_epoch_end(trainer, module)
            if self.wait_count == 0:
                self.weights = self._validated

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        trainer.should_stop |= self.wait_count >= self.patience

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.weights is not None:
            module.network.core.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("wait_count", "best_score", "weights")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class EpochBar(ProgressBar):
    """The progress of each phase of a fit, since their epochs differ widely in length."""

    progress: Progress | None = None
    shown = True

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: Any) -> None:
        epochs, is_second_order = module.epochs, module.wants_full_batch
        title = "Training, second-order phase" if is_second_order else "Training on minibatches"
        if self.progress is None or self.progress.title != title:
            self.on_train_end()
            switch = min(epochs.of_minibatches, epochs.total)
            first, end = (switch, epochs.total) if is_second_order else (0, switch)
            total = end - first if math.isfinite(end) else None
            self.progress = Progress(title, total, self.shown).__enter__()
            self.progress.skipped = max(0, trainer.current_epoch - first)
        self._before, self._passes = round(self.progress.done), 0

    def on_after_backward(self, trainer: lightning.Trainer, module: Any) -> None:
        """An epoch has a pass for each minibatch, or about one for each iteration of BFGS."""
        if self.progress is not None:
            group = trainer.optimizers[0].param_groups[0]
            passes = module.epochs.batches
            if module.is_second_order:
                passes = group.get("iterations") or group.get("max_iter", 1)
            self._passes += 1
            self.progress.done = self._before + min(1, self._passes / (passes + 1))

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        assert self.progress is not None
        self.progress.done, note = self._before + 1, f"epoch {trainer.current_epoch + 1}"
        loss = trainer.callback_metrics.get("val/loss")
        self.progress.note = note if loss is None else f"{note}, held-out loss {loss:.2e}"

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._close(None)

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        self._close(exception)

    def _close(self, error: BaseException | None) -> None:
        if self.progress is not None:
            self.progress.__exit__(error)
            self.progress = None
