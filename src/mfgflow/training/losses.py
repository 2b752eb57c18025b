"""The loss of a batch, and its means over an epoch, in the units of u.

A batch is the inputs and the targets of a network's core. Under DDP it also has the weight that
makes the mean over the ranks that over the games.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from mfgflow.networks import Network
from mfgflow.training.recipe import Loss

Batch = tuple[Any, ...]


def rows(network: Network, batch: Batch) -> tuple[Tensor, Tensor]:
    """The core's outputs and its targets, as (rows, outputs)."""
    outputs, targets = network.core(batch[0]), batch[1]
    return outputs.flatten(0, -2).to(targets.dtype), targets.flatten(0, -2)


def in_units_of_u(loss: Loss, unit: float, outputs: Tensor, targets: Tensor) -> Tensor:
    """The loss of the unscaled values, which is right whatever power of them it goes with."""
    return loss(outputs.detach() * unit, targets * unit)


@torch.no_grad()
def mean_loss(network: Network, loss: Loss, games: TensorDataset, batch_size: int) -> float:
    """That of all the games, without dropout and the like."""
    device, unit, total = network.unit.device, float(network.unit), 0.0
    with network.evaluating():
        for part in torch.arange(len(games)).split(batch_size):
            batch = tuple(values[part].to(device) for values in games.tensors)
            total += len(part) * float(in_units_of_u(loss, unit, *rows(network, batch)))
    return total / len(games)


@dataclass
class RunningMean:
    """The losses of an epoch's batches. They are kept until its last one, since a call of
    Lightning's `log` costs half of a small step."""

    losses: list[Tensor] = field(default_factory=list)
    games: list[int] = field(default_factory=list)

    def add(self, loss: Tensor, batch: Batch) -> None:
        self.losses.append(loss.detach())
        self.games.append(batch[0].shape[0] if len(batch) == 2 or batch[2] else 0)

    def take(self, strategy: Any) -> Tensor:
        """The mean over the games of all ranks. The next one starts afresh."""
        values = torch.stack(self.losses).flatten().double()
        counts = values.new_tensor(self.games)
        sums = torch.stack([values @ counts, counts.sum()])
        total, count = strategy.reduce(sums, reduce_op="sum")
        self.losses, self.games = [], []
        return total / count
