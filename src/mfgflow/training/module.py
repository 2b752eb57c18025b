"""The LightningModule that trains every network."""

import copy
import dataclasses
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mfgflow.analysis.evaluation import Evaluation, Evaluator
from mfgflow.data import adaptive
from mfgflow.data.module import GamesDataModule, epoch_draws
from mfgflow.data.sampler import Block
from mfgflow.errors import ConvergenceError, InputError, require_choice, warn
from mfgflow.games import Game, TerminalCost
from mfgflow.model.domain import Domain
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.networks.description import describe_network, load_weights, rebuild_network
from mfgflow.networks.own import NetworkLike, build_network
from mfgflow.operator import Operator
from mfgflow.runs import edits
from mfgflow.runs.description import describe
from mfgflow.targets import TARGETS
from mfgflow.training import checkpoints, recipe
from mfgflow.training.bfgs import BFGS
from mfgflow.training.compatibility import require_compatible, warn_of_averaging
from mfgflow.training.epochs import Epochs
from mfgflow.training.ranks import led_by_first_rank
from mfgflow.training.recipe import Finish, Loss, OptimizerLike, SchedulerLike
from mfgflow.training.settle import finish_for, network_for


class FlowMapModule(lightning.LightningModule):
    """Learns a family's flow map from a `GamesDataModule`, under any `lightning.Trainer`.

    A step is one minibatch, or one step of the finish. It logs `train/loss` and `val/loss`, in the
    units of u, and `lr`; testing logs a run's `test/...` metrics.

    Args:
        network: A `Network` such as `MLP(family.domain)`, its kind such as "auto", or a plain
            module of your own: its class, an instance, or an `Own`. `load_from_checkpoint` needs it
            only for one of your own.
        optimizer: What builds the optimizer from the weights, or an optimizer.
        scheduler: A `Schedule`, what builds a scheduler from the optimizer, a scheduler, or None.
        loss: A function of the core's outputs and its targets, both (rows, outputs); by default
            the mean squared error.
        finish: The second-order finish, or None. "auto" is `Finish()` for the networks with a time
            basis, which makes the tuned recipe, and None for the others.
        seed: The seed of the minibatches' order and of dropout; by default PyTorch's own seed.
        target: What to learn: "u", "u_and_mu" or "master_field". "auto" is u, and u_and_mu for a
            family with mixed equilibria. A network that is built already keeps its own.
    """

    network: Network
    trainer: Any  # Lightning sets several of its public arguments outside the class's annotations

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
        super().__init__()
        if isinstance(finish, dict):  # from a checkpoint
            finish = Finish(**finish)
        if not (finish in ("auto", None) or isinstance(finish, Finish)):
            raise InputError(f'finish must be a Finish, "auto" or None, not {finish!r}.')
        self.seed = torch.initial_seed() % 2**32 if seed is None else seed
        plain = dataclasses.asdict(finish) if isinstance(finish, Finish) else finish
        self.save_hyperparameters({"finish": plain, "seed": self.seed})
        self._given = (network,)  # in a tuple, so that a plain module is no second submodule
        require_choice("target", target, ("auto", *TARGETS))
        self._target = target
        if isinstance(network, Network):
            wanted = network.domain if target == "auto" else network.domain.learning(target)
            self.network = build_network(network, wanted)
        self._optimizer, self._finish = optimizer, finish
        self.schedule = recipe.as_schedule(scheduler)
        self.loss = recipe.as_loss(loss)
        self.lr: float | None = None
        """If set, it replaces the optimizer's learning rate. Lightning's `Tuner` sets it."""
        self.description: dict[str, Any] | None = None
        """The family that the network was prepared for, as plain values."""
        self.history: list[dict[str, float]] = []
        """A row for each epoch."""
        self.evaluation: Evaluation | None = None
        """What the last test found."""
        self.finishing = False
        """Whether the Trainer's optimizer is that of the finish."""
        self._started = time.perf_counter()
        self._family: Family | None = None
        self._is_fitting = False
        """It is false during the trials of a callback that searches for a learning rate."""
        self._losses: dict[str, list[tuple[Tensor, int]]] = {"train/loss": []}
        self._loaded_recipe: list[str] | None = None

    @property
    def finish(self) -> Finish | None:
        if isinstance(self._finish, str):
            return recipe.FINISH if self.network.smooth else None
        return self._finish if self._finish and self._finish.share else None

    @property
    def wants_full_batch(self) -> bool:
        return self.finishing or (
            self._is_fitting and self.current_epoch >= self._epochs.of_minibatches
        )

    def operator(
        self,
        game: Game | type[Game] | None = None,
        terminal_cost: TerminalCost | type[TerminalCost] | None = None,
    ) -> Operator:
        """A copy of the network as it is now, to predict with or to save.

        After `load_from_checkpoint`, name a game or terminal cost of your own as for `load`.
        """
        if self.description is None:
            raise InputError("The module has no operator yet. Fit it, or load a checkpoint.")
        if self._family is not None and game is None and terminal_cost is None:
            return Operator(copy.deepcopy(self.network), self.description, family=self._family)
        if self._family is not None:
            game = game or self._family.model.plain
            terminal_cost = terminal_cost or self._family.model.terminal_cost
        return Operator(copy.deepcopy(self.network), self.description, game, terminal_cost)

    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        """u (games, times, d) from parameters (games, size) and t (times,)."""
        return self.network(parameters, t)

    def prepare(self, data: GamesDataModule, device: torch.device, fit: bool = True) -> None:
        """Build the network, and fit its closed-form parts to the labels, unless that is done."""
        description = describe(data.family)
        self._build(data)
        network = self.network
        other = network.domain != data.family.domain or self.description not in (None, description)
        other = other or edits.is_edited(network, data.family)
        if network.domain != data.family.domain or (other and not fit):
            raise InputError(
                "The network belongs to another family than the data, or the game has been edited "
                "since. Use its own."
            )
        data.serve(network, device)
        network.family = data.family if network.uses_game else None
        if fit:
            data.describe_to(network)
        if fit and (other or not network.prepared):
            place = network.unit.device
            network.fit_outside(*(values.to(place) for values in data.labels("train")))
            network.to(place)
        self._family, self.description = data.family, description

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
        self._epochs = Epochs.of(trainer, games, data.batch_size, share)
        self.finishing, self._is_fitting = self._epochs.of_minibatches == 0, False
        if share:  # The loader must be able to change when the finish starts.
            trainer.reload_dataloaders_every_n_epochs = 1

    def _build(self, data: GamesDataModule) -> None:
        if not hasattr(self, "network"):
            (given,) = self._given
            given, sampler = "auto" if given is None else given, data.sampler
            self.network = network_for(
                given, self._target, sampler.pilot, sampler.settings.adaptive
            )

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        self._unit = float(self.network.unit)
        if self.finishing and self.finish:
            share = self._data.sampler.settings.adaptive
            finish = finish_for(self.finish, self.network.domain, share)
            optimizer, self._scale = finish.optimizer(weights)
            if self.trainer.world_size == 1:
                return optimizer
            return led_by_first_rank(optimizer, self.trainer.is_global_zero)
        # Lightning cannot clip for a fused optimizer under mixed precision.
        optimizer = recipe.build_optimizer(
            self._optimizer, weights, fuse="mixed" not in self.trainer.precision
        )
        for group in optimizer.param_groups if self.lr else ():
            group["lr"] = self.lr
        if self.schedule is None:
            return optimizer
        scheduler = self.schedule(optimizer, self._epochs.moves(self.schedule.interval))
        if isinstance(scheduler, ReduceLROnPlateau) and not self.trainer.enable_validation:
            raise InputError("A plateau scheduler follows val/loss. Leave validation on.")
        options = {"interval": self.schedule.interval, "reduce_on_plateau": False}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **options}}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Any) -> None:
        for group in optimizer.param_groups:  # as `zero_grad` does, without its profiling
            for weight in group["params"]:
                weight.grad = None

    def configure_gradient_clipping(self, *arguments: Any, **options: Any) -> None:
        if not self.finishing:  # a line search needs true gradients
            super().configure_gradient_clipping(*arguments, **options)

    def on_fit_start(self) -> None:
        self._started, self._is_fitting = time.perf_counter(), True

    def on_train_start(self) -> None:
        del self.history[self.current_epoch :]
        self._started -= self.history[-1]["time/train_s"] if self.history else 0
        self._row: dict[str, float] = {}

    def on_train_epoch_start(self) -> None:
        if self.wants_full_batch:  # after a checkpoint from within the epoch before
            self._start_finish()
        games = len(self._data.games("train"))
        if self._has_rounds:
            self._add_due_rounds()
        seed = epoch_draws(self.seed, self.current_epoch, games)[1] + self.global_rank
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)
        self._row, self._losses["train/loss"] = {}, []
        if self.finishing:
            self.network.eval()  # a line search needs the same loss twice, so no dropout
        else:
            self._row["lr"] = float(self.trainer.optimizers[0].param_groups[0]["lr"])

    def _add_due_rounds(self) -> None:
        due = adaptive.rounds_due(self._adaptive_games, self.current_epoch, self._epochs.of_rounds)
        while len(self._data.rounds) < due:
            with self._as_saved():
                self._data.add_round(self.operator())
            if isinstance(optimizer := self.trainer.optimizers[0], BFGS):
                optimizer.forget_loss()
            elif isinstance(optimizer, torch.optim.LBFGS):
                optimizer.state.clear()

    def training_step(self, batch: tuple[Any, ...], batch_idx: int) -> Tensor:
        outputs, targets = self._rows(batch)
        loss = self.loss(outputs, targets)
        if not self.finishing:
            true = loss if self._unit == 1 else self._in_units_of_u(outputs, targets)
            self._add_loss("train/loss", true, batch)
        if len(batch) > 2:
            loss = loss * batch[2]
            if self.finishing or isinstance(self.trainer.optimizers[0], torch.optim.LBFGS):
                # A line search must see the very same value on every rank.
                loss = self.trainer.strategy.reduce(loss.detach().clone()) + (loss - loss.detach())
        # Lightning divides by the batches that it accumulates, and the finish has only one.
        return self._scale * self.trainer.accumulate_grad_batches * loss if self.finishing else loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        trainer, losses = self.trainer, self._losses["train/loss"]
        if self.finishing:  # where the step ended, and not at each trial of its line search
            with torch.no_grad():
                self._add_loss("train/loss", self._in_units_of_u(*self._rows(batch)), batch)
        if trainer.log_every_n_steps and trainer.global_step % trainer.log_every_n_steps == 0:
            self.log("train/step_loss", losses[-1][0], sync_dist=True)
        if trainer.is_last_batch:
            self._log_mean("train/loss")

    def on_validation_start(self) -> None:
        self._unit, self._losses["val/loss"] = float(self.network.unit), []

    def validation_step(self, batch: tuple[Any, ...], batch_idx: int) -> None:
        self._add_loss("val/loss", self._in_units_of_u(*self._rows(batch)), batch)
        if [batch_idx + 1] == self.trainer.num_val_batches:
            self._log_mean("val/loss")

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._record("val/loss")
            for config in self.trainer.lr_scheduler_configs:
                # Here, since Lightning would move it after the epoch's checkpoint is written.
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(self._row["val/loss"])

    def on_train_epoch_end(self) -> None:
        self._log_mean("train/loss")  # of an epoch that was cut short
        self._record("train/loss")
        self._row["time/train_s"] = time.perf_counter() - self._started
        for key in self._row.keys() & {"lr", "time/train_s"}:
            self.log(
                key, self.network.unit.new_tensor(self._row[key]), reduce_fx="max", sync_dist=True
            )
        self.history.append(
            {"epoch": self.current_epoch + 1, "step": self.global_step, **self._row}
        )
        is_last = self.current_epoch + 1 == self._epochs.of_minibatches != self.trainer.max_epochs
        if is_last and self._is_fitting:
            self._start_finish()

    def _start_finish(self) -> None:
        if not self.finishing:
            self.finishing = True
            self.trainer.strategy.setup_optimizers(self.trainer)

    def on_train_end(self) -> None:
        if self.finishing:
            self.network.train()
        added = self._data.added
        if self._has_rounds and added < self._adaptive_games:
            warn(
                f"Training stopped with {added} of its {self._adaptive_games} adaptive games. Let "
                "it run longer, or set data.adaptive=0."
            )

    @torch.no_grad()
    def held_out_loss(self) -> float:
        """`val/loss` of the network as it is now, whatever a callback has made of it."""
        device, total = self.network.unit.device, 0.0
        games, self._unit = self._data.games("validation"), float(self.network.unit)
        with self.network.evaluating():
            for rows in torch.arange(len(games)).split(self._data.validation_size):
                batch = tuple(values[rows].to(device) for values in games.tensors)
                total += len(rows) * float(self._in_units_of_u(*self._rows(batch)))
        return total / len(games)

    def on_test_start(self) -> None:
        if not self.network.prepared:
            raise InputError("The network is untrained. Fit it, or pass ckpt_path.")
        with self._as_saved():
            self._evaluator = Evaluator(self.operator(), self._data.sampler, self._data.solver)

    def test_step(self, batch: Block, batch_idx: int) -> None:
        with self._as_saved():
            self._evaluator.add(batch)

    def on_test_epoch_end(self) -> None:
        with self._as_saved():
            self.evaluation = self._evaluator.conclude()
        for key, value in self.evaluation.metrics.items():
            self.log(key, self.network.unit.new_tensor(value), sync_dist=True)
        del self._evaluator

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["mfgflow"] = {
            "format_version": checkpoints.FORMAT_VERSION,
            "network": describe_network(self.network),
            "family": self.description,
            "finishing": self.finishing,
            "recipe": self._recipe(),
        }
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "mfgflow" not in checkpoint:
            if self.description is None:
                raise InputError("This checkpoint names no network. Use mfgflow.load on its run.")
            checkpoints.upgrade(checkpoint, self._epochs.of_minibatches, self._epochs.steps_in(0))
        own, weights = checkpoints.own_part(checkpoint), checkpoint["state_dict"]
        prefixed = (key for key in weights if key.startswith("network."))
        state = {key.removeprefix("network."): weights[key] for key in prefixed}
        if self.description is None:
            domain, self.description = Domain(**own["family"]["domain"]), own["family"]
            self.network = rebuild_network(own["network"], domain, state, self._given[0])
            self._loaded_recipe = own["recipe"]
            self.strict_loading = False  # a loss with a state of its own need not be named
        elif "network" in own:  # format 1 has none, and its run's folder was checked
            self._continue_from(own, state)
        self.history, self.finishing = checkpoint["history"], own["finishing"]
        self.seed = checkpoint.get("hyper_parameters", {}).get("seed", self.seed)

    def _continue_from(self, own: dict[str, Any], state: dict[str, Tensor]) -> None:
        """Take the weights of a checkpoint, if it is of this family and, for a fit, this recipe."""
        if own["family"] != self.description:
            raise InputError("The checkpoint is of another family than the data. Use its own.")
        trained_on, is_fit = self.network.trained_on, self.trainer.state.fn == "fit"
        theirs = own["network"].get("experience", {}).get("adaptive", 0)
        if is_fit and theirs != (ours := trained_on.get("adaptive", 0)):
            raise InputError(
                f"The checkpoint has adaptive={theirs}, and the data {ours}. Use its own."
            )
        load_weights(self.network, own["network"], state)
        if self._family is not None and edits.is_edited(self.network, self._family):
            raise InputError(
                f"{self._family.model.name} or its terminal cost computes something else than "
                "it did for this checkpoint. Restore its code, or start a new fit."
            )
        if not is_fit:
            return
        self.network.trained_on = trained_on  # That of an earlier format holds less.
        if own["recipe"] != self._recipe() or (own["finishing"] and not self.finish):
            parts = ", ".join(own["recipe"] + ["the finish"] * own["finishing"])
            raise InputError(
                f"The checkpoint continues with {parts}. Pass those, or start a new fit from "
                "load_from_checkpoint."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        """Lightning notes the running hook some forty times a step; that needs no type checks."""
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    @property
    def _data(self) -> GamesDataModule:
        return self.trainer.datamodule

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

    def _rows(self, batch: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
        """The core's outputs and its targets, as (rows, outputs)."""
        outputs, targets = self.network.core(batch[0]), batch[1]
        return outputs.flatten(0, -2).to(targets.dtype), targets.flatten(0, -2)

    def _in_units_of_u(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of the unscaled values, which is right whatever power of them it goes with."""
        return self.loss(outputs.detach() * self._unit, targets * self._unit)

    def _add_loss(self, name: str, loss: Tensor, batch: tuple[Any, ...]) -> None:
        """Kept until the last batch, since a call of `log` costs half of a small step."""
        games = batch[0].shape[0] if len(batch) == 2 or batch[2] else 0
        self._losses[name].append((loss.detach(), games))

    def _log_mean(self, name: str) -> None:
        if self._losses[name]:
            losses, games = zip(*self._losses[name], strict=True)
            values = torch.stack(losses).flatten().double()
            counts = values.new_tensor(games)
            sums = torch.stack([values @ counts, counts.sum()])
            total, count = self.trainer.strategy.reduce(sums, reduce_op="sum")
            options: dict[str, Any] = {"on_step": False, "on_epoch": True, "prog_bar": True}
            self.log(name, total / count, batch_size=1, sync_dist=True, **options)
            self._losses[name] = []

    def _record(self, name: str) -> None:
        if (loss := self.trainer.callback_metrics.get(name)) is None:
            return
        if not loss.isfinite():
            raise ConvergenceError(
                f"The loss turned non-finite in epoch {self.current_epoch + 1}. Lower "
                "optimizer.lr, or set trainer.gradient_clip_val."
            )
        self._row[name] = float(loss)

    @contextmanager
    def _as_saved(self) -> Iterator[None]:
        """Run the operator as a user will run it, outside the Trainer's autocast and modes."""
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            with torch.inference_mode(False), torch.autocast(self.device.type, enabled=False):
                yield
        finally:
            torch.set_default_dtype(default)
