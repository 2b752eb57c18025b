"""Functions of time by their values at Gauss points between a family's breaks."""

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from mfgflow.networks.linear import chebyshev, piecewise_shares


class GaussGrid:
    """Matrices multiply rows of values from the right. No point lies on a break or at an end, where
    a game can be ambiguous or infinite."""

    def __init__(self, edges: list[float], points: int, device: torch.device) -> None:
        x, weights = legendre.leggauss(points)
        to_series = np.linalg.inv(legendre.legvander(x, points - 1))
        within = legendre.legval(x, legendre.legint(to_series, lbnd=-1))
        halves, pieces = np.diff(edges) / 2, len(edges) - 1
        earlier = np.triu(np.ones((pieces, pieces)), 1) * halves[:, None]
        whole = np.outer(weights, np.ones(points))
        from_start = np.kron(np.diag(halves), within) + np.kron(earlier, whole)

        def tensor(array: np.ndarray) -> Tensor:
            with torch.inference_mode(False):  # kept, so autograd may meet it later
                return torch.from_numpy(np.ascontiguousarray(array)).to(device).clone()

        self.edges, self.points = edges, points
        self.t = tensor((np.array(edges[:-1])[:, None] + halves[:, None] * (x + 1)).flatten())
        self.from_start = tensor(from_start)
        """The integral from 0 to each point."""
        self.to_end = tensor(np.kron(halves, weights)[:, None] - from_start)
        self._to_chebyshev = tensor(
            np.linalg.inv(np.polynomial.chebyshev.chebvander(x, points - 1))
        )
        self.at_end = tensor(np.pad(to_series.sum(0), ((pieces - 1) * points, 0))[:, None])

    def to(self, t: Tensor) -> Tensor:
        """The matrix (..., points, times) that gives the values at t (..., times)."""
        parts = [
            chebyshev(share, self.points) @ self._to_chebyshev * inside[..., None]
            for share, inside in piecewise_shares(t, self.edges)
        ]
        return torch.cat(parts, -1).mT
