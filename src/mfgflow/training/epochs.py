"""How a fit's epochs are shared between the minibatches and the second-order phase."""

import math
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.callbacks import GradientAccumulationScheduler

from mfgflow.errors import InputError


@dataclass
class Epochs:
    """Either count is infinite if the Trainer sets no end to it."""

    trainer: Any
    total: float
    of_minibatches: float
    """The epoch in which the second-order phase starts."""
    batches: int
    """The minibatches of an epoch."""

    @classmethod
    def of(cls, trainer: Any, games: int, batch_size: int, second_order_share: float) -> "Epochs":
        batches, limit = math.ceil(games / batch_size), trainer.limit_train_batches
        batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
        epochs = cls(trainer, math.inf, math.inf, batches)
        if trainer.max_epochs not in (None, -1):
            epochs.total = trainer.max_epochs
        elif trainer.max_steps > 0:
            mean_steps = (1 - second_order_share) * epochs.steps_in(0) + second_order_share
            epochs.total = math.ceil(trainer.max_steps / mean_steps)
        if second_order_share and not trainer.fast_dev_run:
            epochs.of_minibatches = epochs.total - round(second_order_share * epochs.total)
        return epochs

    def steps_in(self, epoch: int) -> int:
        """Those of the optimizer in an epoch of minibatches."""
        accumulated = self.trainer.accumulate_grad_batches
        for callback in self.trainer.callbacks:
            if isinstance(callback, GradientAccumulationScheduler):
                accumulated = callback.get_accumulate_grad_batches(epoch)
        return max(1, math.ceil(self.batches / accumulated))

    def moves(self, interval: str) -> int | None:
        """Those of a scheduler that moves after each `epoch` or `step`; None if they never end."""
        epochs, most = max(1, min(self.total, self.of_minibatches)), self.trainer.max_steps
        if math.isinf(epochs):
            return None
        steps = done = 0
        while done < epochs and not 0 < most <= steps:
            steps, done = steps + self.steps_in(done), done + 1
        return done if interval == "epoch" else min(steps, most) if most > 0 else steps

    @property
    def of_rounds(self) -> range:
        """Those with the adaptive rounds: the epochs of the second-order phase, if there is one."""
        if math.isinf(self.total):
            raise InputError("data.adaptive needs the run's length. Set max_epochs or max_steps.")
        has_second_order = self.of_minibatches < self.total
        return range(int(self.of_minibatches) if has_second_order else 0, int(self.total))
