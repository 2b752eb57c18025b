"""Smooth random functions on a game's grid, as its eta, its kappa and its varied vectors.

A field f is Gaussian, with the variance 1 and the covariance exp(-distance^2 / (2 l^2)). Then eta
is proportional to exp(f), and any other function is the middle of its range plus half its width
times tanh(f / 3). f is a random Fourier series, so a seed gives the same function on any number of
points.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mfgflow.games.grid import Grid
from mfgflow.model.domain import Domain

_REACH = 6.0
"""The covariance is negligible from so many lengths l on, and its spectrum from so many over l."""


def gaussian_fields(grid: Grid, length: float, rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, d). Each layer of the grid has a field of its own."""
    ends = zip(grid.axes, grid.low, grid.high, grid.periodic, strict=True)
    waves = [_waves(x - low, high - low, is_ring, length) for x, low, high, is_ring in ends]
    fields = rng.standard_normal((count, len(grid.layers) or 1, *map(len, waves)))
    for of_axis in waves:
        fields = np.tensordot(fields, of_axis, (2, 0))
    return fields.reshape(count, -1)[:, grid.places]


def with_fields(
    parameters: Tensor,
    domain: Domain,
    grid: Grid,
    length: float,
    rng: np.random.Generator,
    sizes: np.ndarray,
    weights: Sequence[float] | None,
) -> Tensor:
    """The games with all that has an entry for each state drawn anew. `sizes` (games,) multiplies
    their fields, and `weights` multiplies eta."""
    parameters, (low, high) = parameters.clone(), domain.box()
    for name, columns in domain.functions.items():
        field = torch.from_numpy(sizes[:, None] * gaussian_fields(grid, length, rng, len(sizes)))
        if name == "eta":
            masses = field.exp() * field.new_tensor(weights or 1.0)
            parameters[:, columns] = domain.shares.kept(masses.T).T
        else:
            parameters[:, columns] = low[columns].lerp(high[columns], (1 + (field / 3).tanh()) / 2)
    return parameters


def _waves(x: np.ndarray, span: float, is_ring: bool, length: float) -> np.ndarray:
    """Sines and cosines (waves, points), each with the deviation of its coefficient. Between walls
    the period is so much longer than the axis that its two ends are independent."""
    period = span if is_ring else span + _REACH * length
    most = math.ceil(_REACH * period / (2 * math.pi * length))
    frequencies = 2 * math.pi / period * np.arange(-most, most + 1)[:, None]
    energies = np.exp(-((frequencies * length) ** 2) / 2)
    return np.sqrt(energies / energies.sum()) * (np.cos(frequencies * x) + np.sin(frequencies * x))
