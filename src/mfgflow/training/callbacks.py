"""What happens at the end of each epoch: a checkpoint when one is due, and a report."""

import io
import pickle
import sys
import time
import zipfile
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from mfgflow.errors import warn
from mfgflow.files.run_folder import RunFolder
from mfgflow.storage import write_file
from mfgflow.training.tracking import Tracker


class WholeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_file(Path(path), buffer.getvalue())


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """The checkpoint, if there is a sound one. Tensors and plain values are all that is read."""
    if not path.is_file():
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is None:
                return torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError):
        pass
    warn(f"{path} is damaged; training starts again from the first epoch.")
    return None


class Checkpoints(lightning.Callback):
    """Saves by the clock and not by a metric, so that an interruption costs seconds."""

    def __init__(self, folder: RunFolder, seconds: float) -> None:
        self.folder, self.seconds = folder, seconds
        self.due = time.monotonic() + seconds

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not trainer.strategy.broadcast(module.done or time.monotonic() >= self.due):
            return
        start = time.monotonic()
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
        if trainer.is_global_zero:
            self.folder.write_history(module.history)
        # A large model is saved less often, so that saving takes a tenth of the time at most.
        self.due = start + (self.seconds and max(self.seconds, 10 * (time.monotonic() - start)))


class Progress(lightning.Callback):
    """A bar over the epochs, and each epoch's row for the tracker."""

    def __init__(self, tracker: Tracker, show: bool) -> None:
        self.tracker, self.show = tracker, show
        self.bar: Any = None

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc="Training",
            total=trainer.max_epochs,
            initial=len(module.history),
            unit=" epochs",
            mininterval=0.2 if sys.stderr.isatty() else 5,
            disable=not self.show,
        )

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        row = module.history[-1]
        self.tracker.log_epoch(row)
        if "val/loss" in row:
            self.bar.set_postfix_str(f"held-out loss {row['val/loss']:.2e}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar.close()

    def on_exception(
        self, trainer: lightning.Trainer, module: Any, exception: BaseException
    ) -> None:
        if self.bar is not None:
            self.bar.close()
