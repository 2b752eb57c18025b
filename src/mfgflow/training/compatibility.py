"""The arguments of a Trainer that cannot work with a recipe, each with its reason."""

from typing import Any

from lightning.pytorch.callbacks import (
    LearningRateFinder,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from mfgflow.errors import InputError, warn
from mfgflow.training.recipe import Finish


def require_compatible(trainer: Any, finish: Finish | None) -> None:
    strategy = trainer.strategy
    if strategy.root_device.type == "mps":
        raise InputError("Apple's GPUs lack the float64 that an operator needs. Use the CPU.")
    forks = getattr(strategy, "_start_method", "popen") != "popen"
    if forks or type(strategy) not in (SingleDeviceStrategy, DDPStrategy) and _is_stock(strategy):
        raise InputError(
            "This strategy would leave the fitted network in other processes, or in shards. Use "
            "strategy=ddp, from a script or the command."
        )
    if finish is None or trainer.fast_dev_run:
        return
    interval, limit = trainer.val_check_interval, trainer.limit_train_batches
    counted = isinstance(interval, int) and trainer.check_val_every_n_epoch is not None
    reasons = {
        f"precision={trainer.precision} is too coarse for its line search": "16"
        in trainer.precision,
        "it takes a share of the epochs, so max_epochs or max_steps must be set": (
            trainer.max_epochs in (None, -1) and trainer.max_steps == -1
        ),
        "it takes all epochs, so there is no learning rate to find": finish.share == 1
        and any(isinstance(x, LearningRateFinder) for x in trainer.callbacks),
        "overfit_batches would not hold, since it takes all games": trainer.overfit_batches,
        "its epoch is one batch, of which limit_train_batches leaves none": 0 < limit < 1,
        "its epoch is one batch, less than val_check_interval": counted and interval > 1,
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise InputError(
            f"The second-order phase cannot run: {reason}. Change that, or train without that "
            "phase: optimizer=adam, or finish=None in Python."
        )


def warn_of_averaging(trainer: Any, finish: Finish | None) -> None:
    for callback in trainer.callbacks if finish else ():
        if isinstance(callback, WeightAveraging | StochasticWeightAveraging):
            warn(
                f"{type(callback).__name__} will make the operator worse: the second-order phase "
                "has no noise to average out, and an average lags behind it. Leave it out, or "
                "train without that phase: optimizer=adam, or finish=None in Python."
            )


def _is_stock(strategy: object) -> bool:
    """A user's own subclass of a strategy is their business."""
    return type(strategy).__module__.startswith("lightning.")
