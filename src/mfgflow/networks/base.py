"""What every network offers to training and to the operator."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mfgflow.games.domain import Domain


class Network(nn.Module, ABC):
    """A map from parameters and times to u, around a `core` that gradient descent trains.

    Scaling and whatever is fitted in closed form stay outside the core, in float64. The core
    works in float32 on inputs and targets that `encode` computes once.
    """

    kind: ClassVar[str]
    """The name under which the network is saved."""
    flow_accuracy: ClassVar[float] = 1e-4
    """How finely to solve for mu. A u with kinks is costly to follow, and not accurate anyway."""
    core: nn.Module
    unit: Tensor
    """The error in u that an error of one in every target stands for."""

    def __init__(self, domain: Domain, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.domain = domain
        self.arguments = arguments
        """Plain values from which the constructor builds the same shapes again."""
        self.add_buffer("unit", fill=1)

    @abstractmethod
    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        """u (games, times, d) from parameters (games, size) and t (times,) or (games, times)."""

    @abstractmethod
    def label_times(self) -> Tensor | None:
        """The times of the trajectories that the network needs; None if any labels will do."""

    @abstractmethod
    def prepare(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        """Fit what lies outside the core to the training labels."""

    @abstractmethod
    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The core's inputs and targets, each with one game on the first axis."""

    def footprint(self, t: Tensor) -> int:
        """About how many numbers a forward pass at times t holds for one game."""
        return t.shape[-1] * (self.domain.d + self.arguments["width"])

    def weight_norm(self) -> float | None:
        """The paper's K, where the core is a plain ReLU network."""
        return None

    def default_games(self) -> int:
        """How many games `data.n_samples=auto` draws."""
        return 2000

    def add_buffer(self, name: str, *shape: int, fill: float = 0) -> None:
        self.register_buffer(name, torch.full(shape, fill, dtype=torch.float64))

    def centred(self, parameters: Tensor) -> Tensor:
        """Parameters with their box mapped to [-1, 1]."""
        low, high = (bound.to(parameters.device) for bound in self.domain.box())
        return (2 * parameters - (low + high)) / torch.where(high > low, high - low, 1)


def spread(values: Tensor) -> Tensor:
    """The standard deviation of each column of (..., columns); one where a column is constant."""
    deviation = values.flatten(0, -2).std(0, correction=0)
    return torch.where(deviation > 1e-12, deviation, 1)
