"""The paper's networks, whose core gives u itself."""

from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import require_choice, require_count, require_flag
from mfgflow.model.task import Task
from mfgflow.networks import bodies
from mfgflow.networks.base import Network, spread


class Direct(Network):
    """With `standardize`, inputs and u are shifted and scaled; the paper does neither.

    Varied constants, which the paper does not have, are always mapped to [-1, 1].
    """

    shift: Tensor
    scale: Tensor
    level: Tensor

    def __init__(self, domain: Task, arguments: dict[str, Any]) -> None:
        super().__init__(domain, arguments)
        require_flag("standardize", arguments["standardize"])
        self.add_buffer("shift", domain.size)
        self.add_buffer("scale", domain.size, fill=1)
        self.add_buffer("level")

    def prepare(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        if self.arguments["standardize"]:
            self.shift, self.scale = parameters.mean(0), spread(parameters)
            self.level, self.unit = u.mean(), spread(u.reshape(-1, 1))[0]
        elif count := len(self.domain.constant_columns):
            low, high = (bound[-count:] for bound in self.domain.box())
            self.shift[-count:], self.scale[-count:] = (high + low) / 2, (high - low) / 2

    def weight_norm(self) -> float | None:
        return bodies.weight_norm(self.core)

    def _scaled(self, parameters: Tensor) -> Tensor:
        return ((parameters - self.shift) / self.scale).to(self.dtype)

    def _targets(self, u: Tensor) -> Tensor:
        return ((u - self.level) / self.unit).to(self.dtype)


class Pointwise(Direct):
    """(t, parameters) -> u(t)."""

    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        return self.core(self._inputs(parameters, t)).double() * self.unit + self.level

    def label_times(self) -> None:
        return None

    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return self._inputs(parameters, t).squeeze(1), self._targets(u).squeeze(1)

    def _inputs(self, parameters: Tensor, t: Tensor) -> Tensor:
        if self.arguments["standardize"]:
            t = 4 * t / self.domain.T - 2
        t = t.to(self.dtype).expand(parameters.shape[0], -1)[..., None]
        return torch.cat([t, self._scaled(parameters)[:, None].expand(-1, t.shape[1], -1)], -1)


class MLP(Pointwise):
    """`depth` hidden layers of `width` units, with the `activation` relu, silu, tanh or gelu."""

    kind = "mlp"

    def __init__(
        self,
        domain: Task,
        width: int = 64,
        depth: int = 4,
        activation: str = "relu",
        standardize: bool = True,
    ) -> None:
        layers: dict[str, Any] = {"width": width, "depth": depth, "activation": activation}
        super().__init__(domain, {**layers, "standardize": standardize})
        self.core = bodies.perceptron(domain.size + 1, domain.columns, **layers)


class ResNet(Pointwise):
    """As `MLP`, with a skip around each layer. Inner layers are `bottleneck` times as wide."""

    kind = "resnet"

    def __init__(
        self,
        domain: Task,
        width: int = 64,
        depth: int = 4,
        activation: str = "relu",
        dropout: float = 0.0,
        bottleneck: float = 1.0,
        standardize: bool = True,
    ) -> None:
        layers: dict[str, Any] = {"width": width, "depth": depth, "activation": activation}
        layers |= {"dropout": dropout, "bottleneck": bottleneck}
        super().__init__(domain, {**layers, "standardize": standardize})
        self.core = bodies.residual(domain.size + 1, domain.columns, **layers)


class FixedGrid(Direct):
    """parameters -> u at `steps` + 1 equally spaced times, and linear between them."""

    kind = "fixed_grid"

    def __init__(
        self,
        domain: Task,
        steps: int = 100,
        body: str = "mlp",
        width: int = 64,
        depth: int = 4,
        activation: str = "relu",
        standardize: bool = True,
    ) -> None:
        layers: dict[str, Any] = {"width": width, "depth": depth, "activation": activation}
        super().__init__(
            domain, {**layers, "steps": steps, "body": body, "standardize": standardize}
        )
        require_count("steps", steps, high=100_000)
        require_choice("body", body, ("mlp", "resnet"))
        self.steps = steps
        sizes = domain.size, (steps + 1) * domain.columns
        if body == "mlp":
            self.core = bodies.perceptron(*sizes, **layers)
        else:
            self.core = bodies.residual(*sizes, **layers, dropout=0.0, bottleneck=1.0)

    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        columns = self.domain.columns
        grid = self.core(self._scaled(parameters)).unflatten(1, (-1, columns)).double()
        place = t.expand(parameters.shape[0], -1)[..., None] * (self.steps / self.domain.T)
        index = place.detach().floor().clamp(0, self.steps - 1).long().expand(-1, -1, columns)
        before, after = (grid.gather(1, index + offset) for offset in (0, 1))
        return before.lerp(after, place - index) * self.unit + self.level

    def footprint(self, t: Tensor) -> int:
        return (t.shape[-1] + self.steps) * self.domain.columns + self.width

    def label_times(self) -> Tensor:
        return self.domain.times(self.steps + 1)

    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return self._scaled(parameters), self._targets(u).flatten(1)
