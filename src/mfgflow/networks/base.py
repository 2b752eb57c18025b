"""What every network offers to training and to the operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from mfgflow.errors import InputError
from mfgflow.model.family import Family
from mfgflow.model.task import Task
from mfgflow.networks.training_set import TrainingSet
from mfgflow.targets import TARGETS, Target

_FLOW_CARE = 4.0
"""The weight of mu against u, whose errors are far smaller against its size. A mixed flow gets no
such weight, since its kinks would take all that the core has."""
_FLOW_WEIGHTS = 1e-2, 1e4
"""Beyond these, one of u and mu is nearly exact, and its rounding errors would be learned."""

KINDS: dict[str, type["Network"]] = {}
"""Every subclass of `Network` that has been imported. Loading an operator builds no others."""


class Network(nn.Module, ABC):
    """A map from parameters and times to u, around a `core` that gradient descent trains.

    Scaling and whatever is fitted in closed form stay outside the core, in float64. The core
    works in the Trainer's precision, on inputs and targets that `encode` computes once.
    """

    kind: ClassVar[str]
    """The name under which the network is saved; by default that of its class."""
    flow_accuracy: ClassVar[float] = 1e-4
    """How finely to solve for mu. A u with kinks is costly to follow, and not accurate anyway."""
    smooth: ClassVar[bool] = False
    """Whether the core has so little left to learn that the second-order phase pays."""
    uses_game: ClassVar[bool] = False
    """Whether it evaluates the game of its `family`, and so needs mu beside u in its labels."""
    default_batch: ClassVar[int] = 64
    """The games of a minibatch, where `data` does not say."""
    format_version = 3
    """That of a file which holds the network: the earliest whose readers can build it. An earlier
    release then asks to be upgraded, and does not take the file for damaged."""
    from_task: frozenset[str] = frozenset()
    """The `arguments` that were left open, and that the task has filled in."""
    family: Family | None = None
    core: nn.Module
    unit: Tensor
    """The error in u that an error of one in every target stands for."""
    flow_weight: Tensor
    """The network learns mu times this, so that neither it nor u is lost in the other."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = vars(cls).get("kind", cls.__name__)
        if cls.is_built_in() and cls.kind == cls.__name__:  # a base of other networks
            return
        if cls.kind in KINDS and KINDS[cls.kind].is_built_in():
            raise InputError(f"The kind '{cls.kind}' of {cls.__name__} is taken. Choose another.")
        KINDS[cls.kind] = cls

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith("mfgflow.networks.")

    def __init__(self, domain: Task, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.domain = domain
        self.arguments = arguments
        """Plain values from which the constructor builds the same shapes again."""
        self.prepared = False
        """Whether what lies outside the core has been fitted or loaded."""
        self.trained_on: TrainingSet = {}
        self.add_buffer("unit", fill=1)
        if self.target.learns_mu:
            self.add_buffer("flow_weight", fill=1)

    @abstractmethod
    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        """u (games, times, d) from parameters (games, size) and t (times,) or (games, times).

        With another target it is (games, times, domain.columns), as the labels are.
        """

    def with_flow(self, parameters: Tensor, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """u, and the mu that the network has if it has any, each (games, times, d). Unless that mu
        is learned, it is only a first guess for the forward equation."""
        return self.target.split(self(parameters, t))

    @abstractmethod
    def label_times(self) -> Tensor | None:
        """The times of the trajectories that the network needs; None if any labels will do."""

    @abstractmethod
    def prepare(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        """Fit what lies outside the core to the training labels."""

    @abstractmethod
    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The core's inputs and targets, each with one game on the first axis."""

    def adapt(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:  # noqa: B027 (optional)
        """Make a network that was trained on another family fit to learn these labels."""

    def fit_outside(self, parameters: Tensor, t: Tensor, labels: Tensor) -> None:
        """`prepare` or `adapt`, whichever is due."""
        if self.target.learns_mu and not self.prepared:
            of_u, of_mu = (self.left_to_learn(parameters, y) for y in labels.chunk(2, -1))
            care = 1 if self.trained_on.get("mixed") else _FLOW_CARE
            self.flow_weight = (care * of_u / of_mu).nan_to_num(1).clamp(*_FLOW_WEIGHTS)
        (self.adapt if self.prepared else self.prepare)(parameters, t, self.weighted(labels))
        self.prepared = True

    def left_to_learn(self, parameters: Tensor, labels: Tensor) -> Tensor:
        """The typical size of what the core would have to learn of these (games, times, d)."""
        return labels.std()

    def weighted(self, labels: Tensor) -> Tensor:
        if not self.target.learns_mu:
            return labels
        u, mu = labels.chunk(2, -1)
        return torch.cat([u, self.flow_weight * mu], -1)

    @property
    def target(self) -> Target:
        return TARGETS[self.domain.target]

    @property
    def label_columns(self) -> int:
        return 2 * self.domain.d if self.uses_game else self.domain.columns

    @property
    def dtype(self) -> torch.dtype:
        """That of the core's weights."""
        return next(self.core.parameters(), self.unit).dtype

    @property
    def width(self) -> int:
        """The units of a hidden layer, for estimates of memory."""
        width = self.arguments.get("width")
        return width if isinstance(width, int) else 64

    def footprint(self, t: Tensor) -> int:
        """About how many numbers a forward pass at times t holds for one game."""
        return t.shape[-1] * (self.domain.columns + self.width)

    def weight_norm(self) -> float | None:
        """The paper's K, where the core is a plain ReLU network."""
        return None

    def default_games(self) -> int:
        """How many games `data.n_samples=auto` draws."""
        return 2000

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Without dropout and the like for a while; each layer then has its own mode again."""
        modes = [(layer, layer.training) for layer in self.modules()]
        try:
            self.eval()
            yield
        finally:
            for layer, mode in modes:
                layer.training = mode

    def add_buffer(self, name: str, *shape: int, fill: float = 0) -> None:
        self.register_buffer(name, torch.full(shape, fill, dtype=torch.float64))

    def centred(self, parameters: Tensor) -> Tensor:
        """Parameters with their box mapped to [-1, 1]."""
        low, high = (bound.to(parameters.device) for bound in self.domain.box())
        return (2 * parameters - (low + high)) / torch.where(high > low, high - low, 1)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A change of precision reaches the core alone: the closed-form fits need float64."""
        outside = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, values in outside.items():
            setattr(self, name, values.to(getattr(self, name).device))
        return self

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        """The core takes the precision in which it was saved."""
        for name, _ in self.core.named_parameters(f"{prefix}core"):
            if name in state and state[name].dtype != self.dtype:
                self.core.to(state[name].dtype)
            break
        self.prepared = True
        super()._load_from_state_dict(state, prefix, *rest)


def spread(values: Tensor) -> Tensor:
    """The standard deviation of each column of (..., columns); one where a column is constant."""
    deviation = values.flatten(0, -2).std(0, correction=0)
    return torch.where(deviation > 1e-12, deviation, 1)
