"""The LightningModule that trains every network: the hooks of a fit and of its two phases.

`operator_module` holds the network and tests it, `epoch_log` logs the losses, and `optimizers`
builds the optimizer of each phase.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mfgflow.data import adaptive
from mfgflow.data.module import GamesDataModule, epoch_draws
from mfgflow.errors import InputError, warn
from mfgflow.networks.own import NetworkLike
from mfgflow.training import checkpoints, matching, optimizers, recipe
from mfgflow.training.compatibility import require_compatible, warn_of_averaging
from mfgflow.training.epoch_log import EpochLog
from mfgflow.training.epochs import Epochs
from mfgflow.training.losses import Batch, in_units_of_u, mean_loss, rows
from mfgflow.training.operator_module import OperatorModule
from mfgflow.training.recipe import Finish, Loss, OptimizerLike, SchedulerLike
from mfgflow.training.settle import finish_for


class FlowMapModule(OperatorModule):
    """Learns a family's flow map from a `GamesDataModule`, under any `lightning.Trainer`.

    A step is one minibatch, or one epoch of the second-order phase. It logs `train/loss` and
    `val/loss`, in the units of u, and `lr`; testing logs a run's `test/...` metrics.

    Args:
        network: A `Network` such as `MLP(family.domain)`, its kind such as "auto", or a plain
            module of your own: its class, an instance, or an `Own`. `load_from_checkpoint` needs it
            only for one of your own.
        optimizer: What builds the optimizer from the weights, or an optimizer.
        scheduler: A `Schedule`, what builds a scheduler from the optimizer, a scheduler, or None.
        loss: A function of the core's outputs and its targets, both (rows, outputs); by default
            the mean squared error.
        finish: The second-order phase, or None. "auto" is `Finish()` for the networks with a time
            basis, which makes the default recipe, and None for the others.
        seed: The seed of the minibatches' order and of dropout; by default PyTorch's own seed.
        target: What to learn: "u", "u_and_mu" or "master_field". "auto" is u, and u_and_mu for a
            family with mixed equilibria. A network that is built already keeps its own.
    """

    def __init__(
        self,
        network: "NetworkLike | None" = None,
        optimizer: OptimizerLike = recipe.ADAM,
        scheduler: "SchedulerLike | None" = recipe.COSINE,
        loss: Loss | None = None,
        finish: Finish | str | None = "auto",
        seed: int | None = None,
        target: str = "auto",
    ) -> None:
        super().__init__(network, target)
        if isinstance(finish, dict):  # from a checkpoint
            finish = Finish(**finish)
        if not (finish in ("auto", None) or isinstance(finish, Finish)):
            raise InputError(f'finish must be a Finish, "auto" or None, not {finish!r}.')
        self.seed = torch.initial_seed() % 2**32 if seed is None else seed
        plain = dataclasses.asdict(finish) if isinstance(finish, Finish) else finish
        self.save_hyperparameters({"finish": plain, "seed": self.seed})
        self._optimizer, self._finish = optimizer, finish
        self.schedule = recipe.as_schedule(scheduler)
        self.loss = recipe.as_loss(loss)
        self.lr: float | None = None
        """If set, it replaces the optimizer's learning rate. Lightning's `Tuner` sets it."""
        self.history: list[dict[str, float]] = []
        """A row for each epoch."""
        self.is_second_order = False
        """Whether the Trainer's optimizer is that of the second-order phase."""
        self._is_fitting = False
        """It is false during the trials of a callback that searches for a learning rate."""
        self._epoch_log = EpochLog(self)
        self._loaded_recipe: list[str] | None = None

    @property
    def finish(self) -> Finish | None:
        if isinstance(self._finish, str):
            return recipe.FINISH if self.network.smooth else None
        return self._finish if self._finish and self._finish.share else None

    @property
    def wants_full_batch(self) -> bool:
        return self.is_second_order or (
            self._is_fitting and self.current_epoch >= self.epochs.of_minibatches
        )

    def setup(self, stage: str) -> None:
        trainer, data = self.trainer, self._data
        if not isinstance(data, GamesDataModule) or stage == "predict":
            raise InputError("Fit and test with a GamesDataModule; predict with module.operator().")
        self._build(data)
        require_compatible(trainer, self.finish if stage == "fit" else None)
        self.prepare(data, trainer.strategy.root_device, fit=stage == "fit")
        if stage != "fit":
            return
        warn_of_averaging(trainer, self.finish)
        if trainer.world_size > 1:  # on another machine, rounding can give another basis
            state = {name: x.cpu() for name, x in self.network.state_dict().items()}
            self.network.load_state_dict(trainer.strategy.broadcast(state))
        if not any(weight.requires_grad for weight in self.network.parameters()):
            self.network.requires_grad_(True).train()  # that of a loaded operator
        if self._loaded_recipe not in (None, self._recipe()):
            warn(
                f"The checkpoint was trained with {', '.join(self._loaded_recipe or ())}, and this "
                f"goes on with {', '.join(self._recipe())}. Pass yours to load_from_checkpoint."
            )
        games = len(data.labels("train").u) + self._adaptive_games
        share = self.finish.share if self.finish else 0
        self.epochs = Epochs.of(trainer, games, data.batch_size, share)
        self.is_second_order, self._is_fitting = self.epochs.of_minibatches == 0, False
        if share:  # The loader must be able to change when the second-order phase starts.
            trainer.reload_dataloaders_every_n_epochs = 1

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        self._unit = float(self.network.unit)
        if self.is_second_order and self.finish:
            share = self._data.sampler.settings.adaptive
            finish = finish_for(self.finish, self.network.domain, share)
            optimizer, self._scale = optimizers.second_order(finish, weights, self.trainer)
            return optimizer
        return optimizers.for_minibatches(
            self._optimizer, weights, self.lr, self.schedule, self.epochs
        )

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Any) -> None:
        for group in optimizer.param_groups:  # as `zero_grad` does, without its profiling
            for weight in group["params"]:
                weight.grad = None

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        if not self.is_second_order:  # a line search needs true gradients
            super().configure_gradient_clipping(*arguments, **options)

    def on_fit_start(self) -> None:
        self._is_fitting = True
        self._epoch_log.start_clock()

    def on_train_start(self) -> None:
        del self.history[self.current_epoch :]
        self._epoch_log.continue_from(self.history)

    def on_train_epoch_start(self) -> None:
        if self.wants_full_batch:  # after a checkpoint from within the epoch before
            self._start_second_order()
        games = len(self._data.games("train"))
        if self._has_rounds:
            self._add_due_rounds()
        seed = epoch_draws(self.seed, self.current_epoch, games)[1] + self.global_rank
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)
        self._epoch_log.start_epoch(with_lr=not self.is_second_order)
        if self.is_second_order:
            self.network.eval()  # a line search needs the same loss twice, so no dropout

    def _add_due_rounds(self) -> None:
        due = adaptive.rounds_due(self._adaptive_games, self.current_epoch, self.epochs.of_rounds)
        while len(self._data.rounds) < due:
            with self._as_saved():
                self._data.add_round(self.operator())
            optimizers.note_new_games(self.trainer.optimizers[0])

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        outputs, targets = rows(self.network, batch)
        loss = self.loss(outputs, targets)
        if not self.is_second_order:
            true = loss if self._unit == 1 else self._true_loss(outputs, targets)
            self._epoch_log.training.add(true, batch)
        if len(batch) > 2:
            loss = loss * batch[2]
            if self.is_second_order or isinstance(self.trainer.optimizers[0], torch.optim.LBFGS):
                # A line search must see the very same value on every rank.
                loss = self.trainer.strategy.reduce(loss.detach().clone()) + (loss - loss.detach())
        # Lightning divides by the batches that it accumulates, and this phase has only one.
        return (
            self._scale * self.trainer.accumulate_grad_batches * loss
            if self.is_second_order
            else loss
        )

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.is_second_order:  # where the step ended, and not at each trial of its line search
            with torch.no_grad():
                self._epoch_log.training.add(self._true_loss(*rows(self.network, batch)), batch)
        self._epoch_log.end_step()

    def on_validation_start(self) -> None:
        self._unit = float(self.network.unit)
        self._epoch_log.start_validation()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._epoch_log.validation.add(self._true_loss(*rows(self.network, batch)), batch)
        self._epoch_log.end_validation_step(batch_idx)

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._epoch_log.record("val/loss")
            for config in self.trainer.lr_scheduler_configs:
                # Here, since Lightning would move it after the epoch's checkpoint is written.
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(self._epoch_log.row["val/loss"])

    def on_train_epoch_end(self) -> None:
        self.history.append(self._epoch_log.end_epoch())
        is_last = self.current_epoch + 1 == self.epochs.of_minibatches != self.trainer.max_epochs
        if is_last and self._is_fitting:
            self._start_second_order()

    def _start_second_order(self) -> None:
        if not self.is_second_order:
            self.is_second_order = True
            self.trainer.strategy.setup_optimizers(self.trainer)

    def on_train_end(self) -> None:
        if self.is_second_order:
            self.network.train()
        added = self._data.added
        if self._has_rounds and added < self._adaptive_games:
            warn(
                f"Training stopped with {added} of its {self._adaptive_games} adaptive games. Let "
                "it run longer, or set data.adaptive=0."
            )

    def held_out_loss(self) -> float:
        """`val/loss` of the network as it is now, whatever a callback has made of it."""
        data = self._data
        return mean_loss(self.network, self.loss, data.games("validation"), data.validation_size)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["mfgflow"] = {
            **self._described(),
            "finishing": self.is_second_order,
            "recipe": self._recipe(),
        }
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "mfgflow" not in checkpoint:
            if self.description is None:
                raise InputError("This checkpoint names no network. Use mfgflow.load on its run.")
            checkpoints.upgrade(checkpoint, self.epochs.of_minibatches, self.epochs.steps_in(0))
        own = checkpoints.own_part(checkpoint)
        if self.description is None:
            self._rebuild_from(checkpoint)
            self._loaded_recipe = own["recipe"]
            self.strict_loading = False  # a loss with a state of its own need not be named
        elif "network" in own:  # format 1 has none, and its run's folder was checked
            self._take_weights_from(checkpoint)
            if self.trainer.state.fn == "fit":
                matching.require_same_recipe(own, self._recipe(), self.finish is not None)
        self.history, self.is_second_order = checkpoint["history"], own["finishing"]
        self.seed = checkpoint.get("hyper_parameters", {}).get("seed", self.seed)

    def __setattr__(self, name: str, value: Any) -> None:
        """Lightning notes the running hook some forty times per step; that needs no type checks."""
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    @property
    def _adaptive_games(self) -> int:
        return self._data.sampler.settings.n_adaptive

    @property
    def _has_rounds(self) -> bool:
        return self._adaptive_games > 0 and self._is_fitting and not self.trainer.fast_dev_run

    def _recipe(self) -> list[str]:
        parts = self._optimizer, self.schedule and self.schedule.scheduler, self.loss
        targets = (getattr(part, "func", part) for part in parts)
        return [getattr(target, "__name__", type(target).__name__) for target in targets]

    def _true_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return in_units_of_u(self.loss, self._unit, outputs, targets)
