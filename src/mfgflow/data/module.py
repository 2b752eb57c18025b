"""The LightningDataModule."""

from collections.abc import Iterator

import lightning
from torch import Tensor

from mfgflow.data.labels import Labeller, Labels
from mfgflow.data.sampler import Sampler
from mfgflow.networks import Network
from mfgflow.solver import Solver

Split = tuple[Tensor, Tensor]


class GamesDataModule(lightning.LightningDataModule):
    """Serves the inputs and targets of a network's core, and fits what surrounds that core.

    A loader yields its whole split as one batch that stays on the device. The LightningModule
    slices minibatches from it, which costs far less than a pass through Lightning for each.
    """

    def __init__(self, sampler: Sampler, solver: Solver, network: Network) -> None:
        super().__init__()
        self.sampler, self.solver, self.network = sampler, solver, network
        self.labeller = Labeller(network, sampler.settings)
        self.splits: dict[str, Split] = {}

    def setup(self, stage: str = "fit") -> None:
        """Every rank may call this: the cache lets only one of them solve each game."""
        if not self.splits:
            train = self._labels("train")
            self.network.prepare(*train)
            self.splits["train"] = self.network.encode(*train)
            self.splits["validation"] = self.network.encode(*self._labels("validation"))

    def encode_again(self) -> None:
        """Bring the targets in line with a network whose state was replaced."""
        self.splits = {stream: self.network.encode(*self._labels(stream)) for stream in self.splits}

    def _labels(self, stream: str) -> Labels:
        return self.labeller(self.sampler.blocks(stream, self.solver))

    def train_dataloader(self) -> "_Whole":
        return self._loader("train")

    def val_dataloader(self) -> "_Whole":
        return self._loader("validation")

    def _loader(self, stream: str) -> "_Whole":
        device = self.trainer.strategy.root_device if self.trainer else self.sampler.device
        inputs, targets = self.splits[stream]
        return _Whole((inputs.to(device), targets.to(device)))


class _Whole:
    """A loader of one batch. Lightning would take a plain list for several loaders."""

    def __init__(self, split: Split) -> None:
        self.split = split

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Split]:
        yield self.split
