"""Early stopping that keeps the best weights, and a progress bar over the epochs."""

import sys
from typing import Any

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ProgressBar
from torch import Tensor
from tqdm import tqdm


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
    """One bar for the whole run, since an epoch takes a few hundredths of a second."""

    bar: tqdm | None = None

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc="Training",
            total=max(trainer.max_epochs or 0, 0) or None,
            initial=trainer.current_epoch,
            unit=" epochs",
            mininterval=0.2 if sys.stderr.isatty() else 5,
            disable=not getattr(self, "shown", True),
        )

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        assert self.bar is not None
        if (loss := trainer.callback_metrics.get("val/loss")) is not None:
            self.bar.set_postfix_str(f"held-out loss {loss:.2e}", refresh=False)
        self.bar.update()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = on_train_end
