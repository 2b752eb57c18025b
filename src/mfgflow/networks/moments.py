"""A network that sees only the first moments of each function on a grid.

Where players meet only through a price, u depends on mu almost wholly through a few such
moments. A hundred games can teach that, while they could not teach a weight for every state.

Source: Krusell and Smith, "Income and Wealth Heterogeneity in the Macroeconomy".
"""

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count
from mfgflow.games.grid import Grid
from mfgflow.model.task import LABEL_TIMES, Task
from mfgflow.networks import linear
from mfgflow.networks.basis import Basis


class Moments(Basis):
    """As `Basis`, with the moments of eta and of every other function in the place of their values.

    Args:
        degree: That of the highest polynomial along each axis. On a ring, it is the highest
            frequency.
    """

    kind = "moments"
    flow_accuracy = 1e-4  # Its u is no more accurate than that.
    _input_size = 0.25  # Small inputs keep the core nearly linear, so that few games fix it.

    def __init__(
        self,
        domain: Task,
        width: int = 32,
        depth: int | str = "auto",
        activation: str = "silu",
        degree: int = 4,
        times: int = LABEL_TIMES,
        components: int = 48,
        outputs: int = 16,
        affine_first: bool = False,
    ) -> None:
        if not domain.grid:
            raise InputError("network=moments needs a game with a grid. Use network=auto.")
        require_count("degree", degree, high=64)
        self._weights = torch.from_numpy(_weights(Grid(**domain.grid), degree))
        super().__init__(domain, width, depth, activation, times, components, outputs, affine_first)
        self.arguments["degree"] = degree

    def default_games(self) -> int:
        return 400

    def _features(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        centred, weights = self.centred(parameters), self._weights.to(parameters.device)
        moments = [centred[:, x] @ weights for x in self.domain.functions.values()]
        inputs = torch.cat([*moments, centred[:, self.domain.numbers]], 1)
        return linear.with_one(inputs), inputs


def _weights(grid: Grid, degree: int) -> np.ndarray:
    """(d, moments). Each layer of the grid has moments of its own."""
    factors: list[Any] = [np.eye(len(grid.layers) or 1)]
    for x, low, high, is_ring in zip(grid.axes, grid.low, grid.high, grid.periodic, strict=True):
        share = (x - low) / (high - low)
        if is_ring:
            angles = 2 * np.pi * np.outer(share, np.arange(-degree, degree + 1))
            factors.append(np.cos(angles) + np.sin(angles))
        else:
            factors.append(np.polynomial.legendre.legvander(2 * share - 1, degree))
    return reduce(np.kron, factors)[grid.places]
