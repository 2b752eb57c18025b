"""Networks that give the coefficients of u in a time basis learned from the labels."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mfgflow.errors import InputError, require_count, require_flag
from mfgflow.model.task import LABEL_TIMES, Task
from mfgflow.networks import bodies, linear
from mfgflow.networks.base import Network, spread

_SAMPLED = 8
"""Every so many label times are enough to tell the size of the labels."""
_MOST_STATES, _CROWDED = 128, 4
"""The states of a game from which shared weights learn, and the most crowded ones among them."""
_FLOOR = 1e-6
"""Added to the mass of a growing state before its logarithm is taken."""


class _Rescale(nn.Module):
    """Gives each output its natural size, so that the layers before it see numbers near one."""

    size: Tensor

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.register_buffer("size", torch.ones(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.size


class Basis(Network):
    """u(t) = (an affine map + a smooth network) of the parameters, times basis functions of t.

    The basis functions are the principal components of the label trajectories, which are taken
    at `times` Chebyshev points; the default grows where T times the rates exceeds 1,000. The
    network learns what the affine fit leaves, along its principal directions. `components` and
    `outputs` are upper bounds; `prepare` keeps as few of each as the labels need. A `depth` of
    "auto" is two hidden layers. A run takes three where u has large derivatives in the parameters,
    as it has at the games of `data.adaptive`.
    """

    kind = "basis"
    flow_accuracy = 1e-6
    smooth = True
    _input_size: ClassVar[float] = 1.0
    """The standard deviation of the core's inputs."""
    series: Tensor
    affine: Tensor
    directions: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(
        self,
        domain: Task,
        width: int = 32,
        depth: int | str = "auto",
        activation: str = "silu",
        times: int = LABEL_TIMES,
        components: int = 48,
        outputs: int = 256,
        affine_first: bool = True,
    ) -> None:
        require_count("times", times, 3, 4097)
        require_count("components", components, high=4097)
        require_count("outputs", outputs, high=100_000)
        require_flag("affine_first", affine_first)
        left_open = {"times": times == LABEL_TIMES, "depth": depth == "auto"}
        times = domain.label_times if left_open["times"] else times
        depth = domain.depth if left_open["depth"] else depth
        arguments = {"width": width, "depth": depth, "activation": activation, "times": times}
        super().__init__(domain, {**arguments, "affine_first": affine_first})
        self.from_task = frozenset(name for name, is_open in left_open.items() if is_open)
        self._most_components, self._most_outputs = components, outputs
        self._allocate(components, outputs)

    def forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        plain, inputs = self._features(parameters)
        rest = self.core(((inputs - self.shift) / self.scale).to(self.dtype)).double()
        coefficients = torch.cat([plain, rest], -1) @ torch.cat([self.affine, self.directions])
        return (self._from_rows(coefficients) @ self._functions(t).mT).mT

    def footprint(self, t: Tensor) -> int:
        own_times = 2 * len(self.series) if t.ndim == 2 and len(t) > 1 else 0
        return t.shape[-1] * (self.domain.columns + own_times) + self.width

    def label_times(self) -> Tensor:
        return linear.piecewise_points(self._edges, self.arguments["times"])

    def default_games(self) -> int:
        return 6000 if self.domain.growing else super().default_games()

    def left_to_learn(self, parameters: Tensor, labels: Tensor) -> Tensor:
        plain, rows = self._features(parameters)[0], self._as_rows(labels[:, ::_SAMPLED].mT)
        return (rows - plain @ linear.least_squares(plain, rows)).std()

    def prepare(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        plain, inputs = self._features(parameters)
        functions, energies = linear.principal(u.mT)
        functions = functions[: self._most_components]
        coefficients = u.mT @ functions.T
        affine = linear.least_squares(plain, self._as_rows(coefficients))
        misfit = (self._as_rows(coefficients) - plain @ affine).square().sum() / u[:, 0].numel()
        allowed = (self.domain.basis_tolerance**2 * misfit).clamp_min(1e-20 * energies[0])
        functions = functions[: linear.enough(energies, allowed, len(functions))]

        rows = self._as_rows(coefficients[..., : len(functions)])
        affine = linear.least_squares(plain, rows)
        if not self.arguments["affine_first"]:
            affine[:-1], affine[-1] = 0, rows.flatten(0, -2).mean(0)
        directions, energies = linear.principal(rows - plain @ affine)
        allowed = allowed * rows.shape[-1] / len(functions)
        count = linear.enough(energies, allowed, self._most_outputs)
        size = energies[:count].mean().sqrt().clamp_min(1e-30)

        self._allocate(len(functions), count)
        polynomials = self._polynomials(t)
        self.series = torch.linalg.solve(polynomials, functions.T).contiguous()
        self.affine, self.directions = affine, size * directions[:count]
        self.shift, self.scale = inputs.flatten(0, -2).mean(0), spread(inputs) / self._input_size
        self.unit = size * (count * len(functions) / (rows.shape[-1] * len(t))) ** 0.5
        self.rescale.size.copy_(energies[:count].sqrt() / size)

    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        plain, inputs = self._features(parameters)
        rest = self._as_rows(u.mT @ self._functions(t)) - plain @ self.affine
        targets = rest @ self.directions.T / self.directions[0].square().sum()
        return ((inputs - self.shift) / self.scale).to(self.dtype), targets.to(self.dtype)

    def adapt(self, parameters: Tensor, t: Tensor, u: Tensor) -> None:
        """The old basis could not express the new family, so it is fitted again. The core keeps
        each of its weights whose shape stays."""
        old = dict(self.core.named_parameters())
        self.prepare(parameters, t, u)
        for name, weight in self.core.named_parameters():
            if name in old and old[name].shape == weight.shape:
                weight.detach().copy_(old[name])

    @property
    def rescale(self) -> _Rescale:
        return next(layer for layer in self.core.children() if isinstance(layer, _Rescale))

    def _functions(self, t: Tensor) -> Tensor:
        """The basis functions at t: (..., times, components)."""
        return self._polynomials(t) @ self.series

    def _polynomials(self, t: Tensor) -> Tensor:
        return linear.piecewise_chebyshev(t, self._edges, self.arguments["times"])

    @property
    def _edges(self) -> list[float]:
        return [0.0, *self.domain.breaks, self.domain.T]

    def _features(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """What the affine map sees, ending in a one, and what the core sees."""
        centred = self.centred(parameters)
        growing = [self.domain.states.index(state) for state in self.domain.growing]
        logarithms = (parameters[:, growing] + _FLOOR).log()
        return linear.with_one(centred), torch.cat([centred, logarithms], 1)

    def _as_rows(self, coefficients: Tensor) -> Tensor:
        """(games, columns, components) arranged as one row for each row of features."""
        return coefficients.flatten(1)

    def _from_rows(self, rows: Tensor) -> Tensor:
        return rows.reshape(-1, self.domain.columns, self.series.shape[1])

    def _allocate(self, components: int, outputs: int) -> None:
        self.arguments |= {"components": components, "outputs": outputs}
        plain, inputs = self._features(torch.zeros(1, self.domain.size, dtype=torch.float64))
        columns = self._as_rows(torch.zeros(1, self.domain.columns, components)).shape[-1]
        self.add_buffer("series", len(self.label_times()), components)
        self.add_buffer("affine", plain.shape[-1], columns)
        self.add_buffer("directions", outputs, columns)
        self.add_buffer("shift", inputs.shape[-1])
        self.add_buffer("scale", inputs.shape[-1], fill=1)
        self.core = self._body(inputs.shape[-1], outputs).append(_Rescale(outputs))

    def _body(self, inputs: int, outputs: int) -> nn.Sequential:
        layers = (self.arguments[name] for name in ("width", "depth", "activation"))
        return bodies.perceptron(inputs, outputs, *layers)

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        """`prepare` chose the numbers of components and outputs, so they follow the saved ones."""
        series, directions = (state.get(prefix + name) for name in ("series", "directions"))
        if series is not None and directions is not None:
            sizes, device = (series.shape[1], len(directions)), self.unit.device
            if sizes != (self.series.shape[1], len(self.directions)):
                self._allocate(*sizes)
                self.to(device)
        super()._load_from_state_dict(state, prefix, *rest)


class ByState(Basis):
    """A core that gives the coefficients of each state from a row of that state's features."""

    def _as_rows(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(1, (-1, self.domain.d)).transpose(1, 2).flatten(2)

    def _from_rows(self, rows: Tensor) -> Tensor:
        return rows.unflatten(2, (-1, self.series.shape[1])).transpose(1, 2).flatten(1, 2)


class Equivariant(ByState):
    """One map shared by all states, fed a state's own (eta, kappa) and moments over the states."""

    kind = "equivariant"

    def _allocate(self, components: int, outputs: int) -> None:
        if reason := self.domain.asymmetry:
            raise InputError(
                f"network=equivariant shares weights among the states, but {reason}. "
                "Use network=basis."
            )
        super()._allocate(components, outputs)

    def default_games(self) -> int:
        d = self.domain.d
        return max(400, min(2000, 16_000 // d)) if d <= _MOST_STATES else max(100, 51_200 // d)

    def encode(self, parameters: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Of many states, a sample: they are drawn alike, but for the few with the most mass."""
        inputs, targets = super().encode(parameters, t, u)
        if self.domain.d <= _MOST_STATES:
            return inputs, targets
        eta = self.domain.split(parameters)[0]
        first = torch.arange(_MOST_STATES - _CROWDED, device=eta.device).expand(len(eta), -1)
        states = torch.cat([eta.topk(_CROWDED).indices, first], 1)[..., None]
        return inputs.take_along_dim(states, 1), targets.take_along_dim(states, 1)

    def _features(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        eta = self.domain.split(parameters)[0]
        _, kappa, constants = self.domain.split(self.centred(parameters))
        own, shared = [eta], []
        powers = [eta * eta, eta * eta * eta]
        if self.domain.kappa_size:
            square = kappa * kappa
            own, shared = [eta, kappa], [kappa.mean(1, keepdim=True)]
            powers += [eta * kappa, square, powers[0] * kappa, eta * square, square * kappa]
        moments = torch.stack([power.mean(1) for power in powers], 1)
        common = torch.cat([*shared, constants, moments], 1)[:, None]
        inputs = torch.cat([torch.stack(own, -1), common.expand(-1, self.domain.d, -1)], -1)
        return linear.with_one(inputs[..., : -len(powers)]), inputs
