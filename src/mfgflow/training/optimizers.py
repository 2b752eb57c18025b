"""The optimizers of a fit's two phases, as Lightning's `configure_optimizers` gives them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mfgflow.errors import InputError
from mfgflow.training.bfgs import BFGS
from mfgflow.training.epochs import Epochs
from mfgflow.training.ranks import led_by_first_rank
from mfgflow.training.recipe import Finish, OptimizerLike, Schedule, build_optimizer


def for_minibatches(
    given: OptimizerLike,
    weights: Iterable[Tensor],
    lr: float | None,
    schedule: Schedule | None,
    epochs: Epochs,
) -> Any:
    """The optimizer with its scheduler. `lr` replaces its own learning rate, if it is set."""
    trainer = epochs.trainer
    # Lightning cannot clip for a fused optimizer under mixed precision.
    optimizer = build_optimizer(given, weights, fuse="mixed" not in trainer.precision)
    for group in optimizer.param_groups if lr else ():
        group["lr"] = lr
    if schedule is None:
        return optimizer
    scheduler = schedule(optimizer, epochs.moves(schedule.interval))
    if isinstance(scheduler, ReduceLROnPlateau) and not trainer.enable_validation:
        raise InputError("A plateau scheduler follows val/loss. Leave validation on.")
    options = {"interval": schedule.interval, "reduce_on_plateau": False}
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **options}}


def second_order(finish: Finish, weights: list[Any], trainer: Any) -> tuple[Optimizer, float]:
    """The optimizer, and the factor that it wants on the loss."""
    optimizer, scale = finish.optimizer(weights)
    if trainer.world_size > 1:
        optimizer = led_by_first_rank(optimizer, trainer.is_global_zero)
    return optimizer, scale


def note_new_games(optimizer: Optimizer) -> None:
    """What a quasi-Newton method remembers of the loss no longer holds once games are added."""
    if isinstance(optimizer, BFGS):
        optimizer.forget_loss()
    elif isinstance(optimizer, torch.optim.LBFGS):
        optimizer.state.clear()
