"""The Fourier neural operator of the `neuraloperator` library, for games on a grid.

Source: Li et al., "Fourier Neural Operator for Parametric Partial Differential Equations".
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mfgflow.errors import InputError, require_count
from mfgflow.games.grid import Grid
from mfgflow.model.task import LABEL_TIMES, Task
from mfgflow.networks import bodies, linear
from mfgflow.networks.basis import ByState

_PADDING = 0.125
"""An axis between walls is lengthened by this share at each end, and so by a quarter in all, so
that its two ends do not meet."""
_LEAST_DENSITY = 1e-3
"""It is added to the density, whose mean is one, before the logarithm is taken."""


class Fourier(ByState):
    """Maps the density of eta, the other functions on the grid, and the constants, to the
    coefficients of u in a time basis at each point. No weight depends on the number of points.

    Args:
        width: The channels of each Fourier layer.
        depth: The number of those layers.
        activation: relu, silu, tanh or gelu.
        modes: The Fourier modes that a layer keeps along each axis, counting both signs.
        times: As for `Basis`, and so are the remaining arguments.
    """

    kind = "fno"
    flow_accuracy = 1e-4  # Its u is no more accurate than that.
    default_batch = 8
    format_version = 4  # Its weights come with their offsets.

    def __init__(
        self,
        domain: Task,
        width: int = 32,
        depth: int = 4,
        activation: str = "gelu",
        modes: int = 16,
        times: int = LABEL_TIMES,
        components: int = 24,
        outputs: int = 24,
        affine_first: bool = True,
    ) -> None:
        if not domain.grid:
            raise InputError("network=fno needs a game with a grid. Use network=auto.")
        require_count("modes", modes, 2, 1024)
        self._grid, self._modes = Grid(**domain.grid), modes
        super().__init__(domain, width, depth, activation, times, components, outputs, affine_first)
        self.arguments["modes"] = modes

    def default_games(self) -> int:
        return 400

    def footprint(self, t: Tensor) -> int:
        return super().footprint(t) + 2 * self.width * self.domain.d

    def _features(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        domain, centred = self.domain, self.centred(parameters)
        density = domain.d * domain.split(parameters)[0]
        functions = [x for name, x in domain.functions.items() if name != "eta"]
        own = torch.stack([density, *(centred[:, x] for x in functions)], 2)
        shared = centred[:, None, domain.numbers].expand(-1, domain.d, -1)
        places = parameters.new_tensor(_places(self._grid)).expand(parameters.shape[0], -1, -1)
        plain = torch.cat([own, shared, places], 2)
        logarithm = (density + _LEAST_DENSITY).log()[..., None]
        return linear.with_one(plain), torch.cat([plain, logarithm], 2)

    def _body(self, inputs: int, outputs: int) -> nn.Sequential:
        layers = (self.arguments[name] for name in ("width", "depth", "activation"))
        return nn.Sequential(_FourierLayers(self._grid, inputs, outputs, self._modes, *layers))


def _places(grid: Grid) -> np.ndarray:
    """Where each state lies, (d, features): its share of the way between two walls, and the cosine
    and the sine of its angle on a ring."""
    features = []
    for x, low, high, is_ring in zip(
        grid.coordinates, grid.low, grid.high, grid.periodic, strict=True
    ):
        share = (x - low) / (high - low)
        features += [np.cos(2 * np.pi * share), np.sin(2 * np.pi * share)] if is_ring else [share]
    return np.stack(features, 1)


class _Convolution(nn.Module):
    """Takes the place and the weights of the library's `SpectralConv`.

    In neuraloperator 2.0.0, that layer makes two errors on a rectangle with an odd number of rows.
    It writes each frequency of the first axis one too low, since it undoes `fftshift` with a second
    `fftshift`. With fewer rows than an even number of modes, it also reads each weight one too low.
    """

    def __init__(self, stock: Any) -> None:
        super().__init__()
        # Saved weights are numbered in this order.
        self.bias, self.weight = stock.bias, nn.Parameter(stock.weight.to_tensor().detach())
        self.offsets = [0, 0]
        """By how much it reads and writes too low, for weights that were trained that way."""

    def forward(self, x: Tensor, output_shape: None = None) -> Tensor:
        """(games, channels, points) or (games, channels, rows, points) to the same shape."""
        # A line is a rectangle with one row.
        plane, weight = (y if y.ndim == 4 else y[:, :, None] for y in (x, self.weight))
        (rows, points), (modes, columns) = plane.shape[2:], weight.shape[2:]
        spectrum = torch.fft.rfft2(plane, norm="forward")[..., :columns]
        zero = modes // 2 - self.offsets[0]  # the index of the weight of frequency 0
        frequencies = torch.arange(
            -min(zero, rows // 2), min(modes - zero, (rows + 1) // 2), device=x.device
        )
        product = torch.einsum(
            "gixy,ioxy->goxy",
            spectrum.index_select(2, frequencies % rows),
            weight[..., : spectrum.shape[3]].index_select(2, frequencies + zero),
        )
        places = (frequencies - self.offsets[1]) % rows
        spectrum = torch.zeros_like(spectrum).index_copy(2, places, product)
        return torch.fft.irfft2(spectrum, (rows, points), norm="forward").view_as(x) + self.bias

    def transform(self, x: Tensor, output_shape: None = None) -> Tensor:
        """The library calls this to bring a skip connection to the output's resolution."""
        return x


class _FourierLayers(nn.Module):
    """The library's FNO as a map (games, d, inputs) -> (games, d, outputs).

    The FNO itself is no submodule, since its state holds complex numbers and Python objects. Its
    weights are kept here as real tensors, which every optimizer takes, and which load without code.
    """

    def __init__(
        self,
        grid: Grid,
        inputs: int,
        outputs: int,
        modes: int,
        width: int,
        depth: int,
        activation: str,
    ) -> None:
        try:
            from neuralop.models import FNO
        except ImportError:
            raise InputError('network=fno is not installed: pip install ".[fno]"') from None
        super().__init__()
        bodies.require_layers(inputs, outputs, width, depth, activation, modes ** len(grid.shape))
        self._grid, self._layers = grid, len(grid.layers) or 1
        options: dict[str, Any] = {"n_layers": depth, "positional_embedding": None}
        options["non_linearity"] = getattr(nn.functional, activation)
        options["domain_padding"] = [0.0 if is_ring else _PADDING for is_ring in grid.periodic]
        # One more input tells the points in obstacles from the others.
        channels = self._layers * (inputs + 1), self._layers * outputs, width
        fno = FNO((modes,) * len(grid.shape), *channels, **options)
        self._modes = modes
        self._convolutions = [_Convolution(stock) for stock in fno.fno_blocks.convs]
        fno.fno_blocks.convs = nn.ModuleList(self._convolutions)
        self._is_complex = {name: x.is_complex() for name, x in fno.named_parameters()}
        self.weights = nn.ParameterList(
            (torch.view_as_real(x) if x.is_complex() else x).detach().clone()
            for x in fno.parameters()
        )
        self._fno = (fno,)

    def forward(self, x: Tensor) -> Tensor:
        shape, places = self._grid.shape, torch.as_tensor(self._grid.places, device=x.device)
        x = linear.with_one(x).mT
        x = x.new_zeros(*x.shape[:2], self._layers * math.prod(shape)).index_copy(2, places, x)
        weights = {
            name: torch.view_as_complex(weight) if is_complex else weight
            for (name, is_complex), weight in zip(
                self._is_complex.items(), self.weights, strict=True
            )
        }
        y = torch.func.functional_call(
            self._fno[0], weights, x.unflatten(2, (self._layers, *shape)).flatten(1, 2)
        )
        return y.unflatten(1, (-1, self._layers)).flatten(2).index_select(2, places).mT

    def get_extra_state(self) -> Tensor:
        """The offsets are saved with the weights, and so go with them to any other grid."""
        return torch.tensor(self._convolutions[0].offsets, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        for convolution in self._convolutions:
            convolution.offsets = [int(offset) for offset in state]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights without offsets were trained on this grid with the library's own layer."""
        rows = self._grid.shape[0] if len(self._grid.shape) == 2 else 0
        rows += 0 if self._grid.periodic[0] else 2 * round(_PADDING * rows)
        is_odd = rows % 2 == 1
        offsets = [is_odd and rows < self._modes and self._modes % 2 == 0, is_odd]
        state = {f"{prefix}_extra_state": torch.tensor(offsets), **state}
        super()._load_from_state_dict(state, prefix, *rest)
