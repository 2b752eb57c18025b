"""A run's checkpoint: when and how it is written, reading it, and its earlier format."""

import io
import os
import pickle
import time
import zipfile
from pathlib import Path
from typing import Any

import lightning
import torch
from fsspec.utils import get_protocol
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from mfgflow.errors import InputError, warn
from mfgflow.formats.whole import require_version, write_file
from mfgflow.runs.run_folder import RunFolder
from mfgflow.training.callbacks import KeepBest
from mfgflow.training.termination import Termination

FORMAT_VERSION = 4
"""The latest that can be read. A checkpoint is written with the `format_version` of its network."""


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own goes through the system's temporary folder, so a kill can leave a half. A
    URL such as s3://... is left to it."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if not isinstance(path, Path) and get_protocol(str(path)) != "file":
            return super().save_checkpoint(checkpoint, path, storage_options)
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_file(Path(str(path).removeprefix("file://")), buffer.getvalue())


class LastCheckpoint(ModelCheckpoint):
    """Saves after an epoch by the clock and not by a metric, so an interruption costs seconds."""

    def __init__(self, folder: RunFolder, seconds: float) -> None:
        super().__init__(folder.checkpoint.parent, save_top_k=0, save_on_train_epoch_end=True)
        self.folder, self.seconds, self.due, self.stopped = folder, seconds, 0.0, False
        self._termination = Termination()

    @property
    def state_key(self) -> str:
        return "LastCheckpoint"

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        """It comes after that of the user's callbacks, which have then chosen their folders."""
        super().setup(trainer, module, stage)
        self._termination.note_handler()
        for other in trainer.checkpoint_callbacks:
            is_beside = isinstance(other, ModelCheckpoint) and os.path.realpath(
                str(other.dirpath)
            ) == os.path.realpath(str(self.dirpath))
            if other is not self and is_beside:
                if other.filename == self.folder.checkpoint.stem:
                    raise InputError(
                        "checkpoints/last.ckpt is the run's own. Choose another filename."
                    )
                if self.folder.checkpoint.stem == other.CHECKPOINT_NAME_LAST:
                    other.CHECKPOINT_NAME_LAST = "latest"

    # With max_steps, Lightning takes any checkpoint for one from the middle of an epoch, and would
    # repeat or skip a part of it. These two hooks tell it that the epoch is over.

    def on_load_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: Any) -> None:
        for counts in checkpoint["loops"]["fit_loop"]["epoch_progress"].values():
            counts["completed"] = counts["processed"]

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.due = time.monotonic() + self.seconds
        trainer.fit_loop.on_iteration_done()
        trainer.fit_loop.epoch_loop.on_iteration_done()
        self._termination.hold_back()

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self._termination.let_through()
        if self._termination.is_agreed(trainer):
            self._termination.carry_out(trainer)

    def on_test_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self._termination.let_through()

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        start, self.stopped = time.monotonic(), trainer.should_stop
        terminating = self._termination.is_agreed(trainer)
        last = len(module.history) == trainer.max_epochs or trainer.global_step == trainer.max_steps
        if trainer.strategy.broadcast(last or self.stopped or terminating or start >= self.due):
            trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
            if trainer.is_global_zero:
                self.folder.write_history(module.history)
            # A large model is saved less often, so that saving takes a tenth of the time at most.
            self.due = start + (self.seconds and max(self.seconds, 10 * (time.monotonic() - start)))
        if terminating:
            self._termination.carry_out(trainer)

    def state_dict(self) -> dict[str, Any]:
        """No paths, so that the folder can move."""
        return {"stopped": self.stopped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.stopped = state_dict["stopped"]

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        trainer.should_stop |= self.stopped


def is_sound(path: Path) -> bool:
    """Whether there is a whole checkpoint, of tensors and plain values alone."""
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is None:
                return bool(torch.load(path, map_location="cpu", weights_only=True))
    except (zipfile.BadZipFile, RuntimeError):
        pass
    except pickle.UnpicklingError:
        warn(f"{path} holds objects of a callback or scheduler, which are not safe to load.")
    warn(f"{path} is damaged; training starts again from the first epoch.")
    return False


def own_part(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint holds beside Lightning's state and the history."""
    own = checkpoint["mfgflow"]
    require_version(Path("The checkpoint"), own.get("format_version"), FORMAT_VERSION)
    return own


def upgrade(checkpoint: dict[str, Any], minibatch_epochs: float, steps_each: int) -> None:
    """Format 1 had one Lightning step per epoch, and both optimizers from the start."""
    history, best = checkpoint["history"], checkpoint.pop("best")
    for row in history:
        first = min(row["epoch"], minibatch_epochs)
        row["step"] = int(first * steps_each + row["epoch"] - first)
    finishing, steps = len(history) > minibatch_epochs, history[-1]["step"]
    checkpoint["mfgflow"] = {"format_version": FORMAT_VERSION, "finishing": finishing}
    checkpoint["optimizer_states"] = [checkpoint["optimizer_states"][finishing]]
    loop = checkpoint["loops"]["fit_loop"]
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
    counter = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]
    counter["total"] = {"ready": steps, "completed": steps}
    if "weights" in best:
        waited = sum("val/loss" in row for row in history[best["epoch"] :])
        state = {"wait_count": waited, "best_score": torch.tensor(best["loss"])}
        checkpoint["callbacks"][KeepBest.__name__] = state | {"weights": best["weights"]}
