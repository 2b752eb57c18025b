"""The LightningModule that trains every network."""

import math
import time
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import ConvergenceError
from mfgflow.networks import Network
from mfgflow.training.quasi_newton import BFGS
from mfgflow.training.settings import Recipe, TrainerSettings


class FlowMapModule(lightning.LightningModule):
    """One training step is one epoch: minibatches at first, then the recipe's finish if it has one.

    All randomness of an epoch comes from the seed and the epoch's number, so a resumed run needs
    no generator state. Under DDP the ranks share out each batch, and so follow the same path as
    a single process, up to rounding.
    """

    def __init__(
        self,
        network: Network,
        recipe: Recipe,
        settings: TrainerSettings,
        batch_size: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.recipe, self.settings = network, recipe, settings
        self.batch_size, self.seed = batch_size, seed
        share = recipe.finish.share if recipe.finish else 0
        self.minibatch_epochs = settings.max_epochs - round(share * settings.max_epochs)
        self.history: list[dict[str, float]] = []
        """A row for each epoch. Losses are scaled back to the units of u."""
        self.best: dict[str, Any] = {"loss": math.inf, "epoch": 0}
        self._clock = 0.0

    @property
    def done(self) -> bool:
        patience = self.settings.early_stopping
        checked = self.history and "val/loss" in self.history[-1]
        stalled = patience and checked and len(self.history) - self.best["epoch"] >= patience
        return bool(stalled) or len(self.history) >= self.settings.max_epochs

    def configure_optimizers(self) -> Any:
        weights = list(self.network.core.parameters())
        optimizer = self.recipe.optimizer(weights)
        steps = max(1, self.minibatch_epochs)
        if self.recipe.interval == "step":
            games = len(self.trainer.datamodule.splits["train"][0])  # type: ignore[attr-defined]
            steps *= math.ceil(games / self.batch_size)
        optimizers = [optimizer]
        if finish := self.recipe.finish:
            dense = sum(weight.numel() for weight in weights) <= finish.dense_limit
            optimizers.append((BFGS if dense else _limited_memory)(weights, finish.iterations))
        return optimizers, [self.recipe.scheduler(optimizer, steps)]

    def on_train_start(self) -> None:
        self._clock = time.perf_counter() - (
            self.history[-1]["time/train_s"] if self.history else 0
        )

    def training_step(self, batch: tuple[Tensor, Tensor]) -> None:
        epoch = len(self.history) + 1
        row: dict[str, float] = {"epoch": epoch}
        if epoch <= self.minibatch_epochs:
            row["lr"] = self.trainer.optimizers[0].param_groups[0]["lr"]
            loss = self._minibatch_epoch(*batch, epoch)
        else:
            loss = self._finish_epoch(*batch)
        row["train/loss"] = self._in_units_of_u(loss, epoch)
        row["time/train_s"] = time.perf_counter() - self._clock
        self.history.append(row)

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        epoch = len(self.history)
        loss = self._in_units_of_u(self._mean_over_ranks(self._loss(*batch)), epoch)
        self.history[-1]["val/loss"] = loss
        self.log("val/loss", loss, batch_size=1, logger=False)
        if self.settings.early_stopping and loss < self.best["loss"]:
            weights = {name: x.clone() for name, x in self.network.core.state_dict().items()}
            self.best = {"loss": loss, "epoch": epoch, "weights": weights}
        self.trainer.should_stop = self.done

    def keep_best(self) -> None:
        """With early stopping, go back to the weights of the lowest validation loss."""
        if "weights" in self.best:
            self.network.core.load_state_dict(self.best["weights"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"], checkpoint["best"] = self.history, self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, self.best = checkpoint["history"], checkpoint["best"]

    def _minibatch_epoch(self, inputs: Tensor, targets: Tensor, epoch: int) -> Tensor:
        optimizer = self.trainer.optimizers[0]
        scheduler: Any = self.trainer.lr_scheduler_configs[0].scheduler
        weights, clip = optimizer.param_groups[0]["params"], self.settings.gradient_clip_val
        rng = np.random.default_rng([self.seed, epoch])
        order = torch.from_numpy(rng.permutation(len(inputs))).to(self.device)
        dropout_seed = int(rng.integers(2**31)) + self.global_rank
        torch.default_generator.manual_seed(dropout_seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(dropout_seed)
        total = inputs.new_zeros(())
        batches = (values[order].split(self.batch_size) for values in (inputs, targets))
        for x, y in zip(*batches, strict=True):
            total.add_(self._backward(weights, x, y), alpha=len(x) / len(inputs))
            if clip:
                torch.nn.utils.clip_grad_norm_(weights, clip)
            optimizer.step()
            if self.recipe.interval == "step":
                scheduler.step()
        if self.recipe.interval == "epoch":
            scheduler.step()
        return self._mean_over_ranks(total)

    def _finish_epoch(self, inputs: Tensor, targets: Tensor) -> Tensor:
        optimizer = self.trainer.optimizers[1]
        weights = optimizer.param_groups[0]["params"]
        # BFGS starts best from a curvature near one; L-BFGS ignores curvatures below 1e-10.
        scale = 30.0 if isinstance(optimizer, BFGS) else 1e4
        self.network.eval()  # a line search needs the same loss twice, so no dropout

        def closure() -> Any:
            return self._mean_over_ranks(self._backward(weights, inputs, targets, scale))

        return torch.as_tensor(optimizer.step(closure)).detach() / scale

    def _backward(self, weights: list[Tensor], x: Tensor, y: Tensor, scale: float = 1) -> Tensor:
        for weight in weights:
            weight.grad = None
        loss = self._loss(x, y) if scale == 1 else scale * self._loss(x, y)
        if self.settings.distributed:
            self.manual_backward(loss)
        else:
            loss.backward()  # Lightning's hooks would add a fifth to a small step
        return loss.detach()

    def _loss(self, x: Tensor, y: Tensor) -> Tensor:
        """This rank's part of the loss, weighted so that the mean over ranks is the whole."""
        if not self.settings.distributed:
            return self.recipe.loss(self.network.core(x), y)
        share = slice(self.global_rank, None, self.trainer.world_size)
        weight = len(x[share]) * self.trainer.world_size / len(x)
        share = share if weight else slice(1)
        return weight * self.recipe.loss(self.network.core(x[share]), y[share])

    def _mean_over_ranks(self, loss: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(loss, reduce_op="mean")

    def _in_units_of_u(self, loss: Tensor, epoch: int) -> float:
        if not loss.isfinite():
            raise ConvergenceError(
                f"The loss turned non-finite in epoch {epoch}. Lower optimizer.lr, or set "
                "trainer.gradient_clip_val."
            )
        return float(loss) * float(self.network.unit) ** 2


def _limited_memory(weights: list[Any], iterations: int) -> torch.optim.Optimizer:
    return torch.optim.LBFGS(
        weights,
        max_iter=iterations,
        max_eval=2 * iterations + 10,
        history_size=50,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
