"""The part of the LightningModule that needs no recipe: a network, its family, and its tests."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from torch import Tensor

from mfgflow.analysis.evaluation import Evaluation, Evaluator
from mfgflow.data.module import GamesDataModule
from mfgflow.data.sampler import Block
from mfgflow.errors import InputError
from mfgflow.games import Game, TerminalCost
from mfgflow.model.domain import Domain
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.networks.description import describe_network, rebuild_network
from mfgflow.networks.own import NetworkLike
from mfgflow.operator import Operator
from mfgflow.progress import Progress
from mfgflow.training import checkpoints, matching
from mfgflow.training.settle import network_for, require_target


class OperatorModule(lightning.LightningModule):
    """Builds a network for its data or from a checkpoint, and gives it out as an `Operator`.

    `FlowMapModule` adds the fit, and explains the arguments.
    """

    network: Network
    trainer: Any  # Lightning sets several of its public arguments outside the class's annotations

    def __init__(self, network: "NetworkLike | None", target: str) -> None:
        super().__init__()
        self._given = (network,)  # in a tuple, so that a plain module is no second submodule
        require_target(network, target)
        self._target = target
        if isinstance(network, Network):
            self.network = network
        self.description: dict[str, Any] | None = None
        """The family that the network was prepared for, as plain values."""
        self.evaluation: Evaluation | None = None
        """What the last test found."""
        self._family: Family | None = None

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
        self._build(data)
        self.description = matching.prepare_network(
            self.network, self.description, data, device, fit
        )
        self._family = data.family

    def on_test_start(self) -> None:
        if not self.network.prepared:
            raise InputError("The network is untrained. Fit it, or pass ckpt_path.")
        with self._as_saved():
            self._evaluator = Evaluator(self.operator(), self._data.sampler, self._data.solver)

    def test_step(self, batch: Block, batch_idx: int) -> None:
        with self._as_saved(), Progress("Scoring predictions", shown=self._data.sampler.progress):
            self._evaluator.add(batch)

    def on_test_epoch_end(self) -> None:
        with self._as_saved():
            self.evaluation = self._evaluator.conclude()
        for key, value in self.evaluation.metrics.items():
            self.log(key, self.network.unit.new_tensor(value), sync_dist=True)
        del self._evaluator

    @property
    def _data(self) -> GamesDataModule:
        return self.trainer.datamodule

    def _build(self, data: GamesDataModule) -> None:
        if not hasattr(self, "network"):
            (given,) = self._given
            given, sampler = "auto" if given is None else given, data.sampler
            self.network = network_for(
                given, self._target, sampler.pilot, sampler.settings.adaptive
            )

    def _described(self) -> dict[str, Any]:
        """What a checkpoint holds of the network beside its weights."""
        return {
            "format_version": self.network.format_version,
            "network": describe_network(self.network),
            "family": self.description,
        }

    def _rebuild_from(self, checkpoint: dict[str, Any]) -> None:
        """Take the network and the family of a checkpoint, without any data."""
        own, weights = checkpoints.own_part(checkpoint), matching.network_weights(checkpoint)
        domain, self.description = Domain(**own["family"]["domain"]), own["family"]
        self.network = rebuild_network(own["network"], domain, weights, self._given[0])

    def _take_weights_from(self, checkpoint: dict[str, Any]) -> None:
        """Give the prepared network those of a checkpoint, if it is of this family."""
        own, weights = checkpoints.own_part(checkpoint), matching.network_weights(checkpoint)
        if own["family"] != self.description:
            raise InputError("The checkpoint is of another family than the data. Use its own.")
        is_fit = self.trainer.state.fn == "fit"
        matching.take_weights(self.network, own["network"], weights, self._family, is_fit)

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
