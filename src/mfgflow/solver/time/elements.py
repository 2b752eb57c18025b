"""The discontinuous Galerkin method on one element of time, which is scaled to [-1, 1].

y is a polynomial of degree n - 1, held as its values at the n Gauss nodes. On an element of length
h with the inflow y0, the equation y' = F is tested against all such polynomials, which gives

    y D = h F + y0 v.

The method is stable for any h. Its outflow is of order 2 n - 1, and y itself of order n. Adding
the jump at the inflow times a Radau polynomial gives a continuous path of order n + 1. Matrices
multiply row vectors of values from the right.

Source: Thomée, "Galerkin Finite Element Methods for Parabolic Problems".
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

NODES = 12
"""Gauss nodes per element. Even, so that the eigenvalues below come in conjugate pairs;
BLAS multiplies by twelve columns twice as fast as by ten."""


def polynomials(x: Tensor, count: int) -> Tensor:
    """The first `count` Legendre polynomials at x: (*x.shape, count)."""
    rows = [torch.ones_like(x), x]
    for n in range(1, count - 1):
        rows.append(torch.addcmul(rows[-2] * (-n / (n + 1)), x, rows[-1], value=2 - 1 / (n + 1)))
    return torch.stack(rows[:count]).movedim(0, -1)


@dataclass
class Direction:
    """The upwind Galerkin form of d/dt on an element of length one, forward or backward in time.

    y' = g with inflow value y0 reads y D = g + y0 `inflow`. D is kept diagonalised, one of each
    conjugate pair, so that y (D + z) = g costs two products whatever z each game has.
    """

    backward: bool
    matrix: Tensor
    """D itself."""
    inflow: Tensor
    at_inflow: Tensor
    at_outflow: Tensor
    eigenvalues: Tensor
    to_modes: Tensor
    from_modes: Tensor
    correction: Tensor
    """Legendre coefficients of the Radau polynomial that is 1 at inflow and 0 at outflow."""

    @property
    def inflow_modes(self) -> Tensor:
        return torch.view_as_complex((self.inflow @ self.to_modes).view(-1, 2))

    def defect(self, y: Tensor, start: Tensor, g: Tensor) -> Tensor:
        """What y (..., elements, nodes) leaves of y' = g, from g times the elements' lengths."""
        return torch.addcmul(g - y @ self.matrix, self.inflows(y, start)[..., None], self.inflow)

    def inflows(self, y: Tensor, start: Tensor) -> Tensor:
        """What flows into each element (..., elements), from y (..., elements, nodes)."""
        outflow = y @ self.at_outflow
        ends = [outflow[..., 1:], start] if self.backward else [start, outflow[..., :-1]]
        return torch.cat(ends, -1)


@dataclass
class Element:
    forward: Direction
    backward: Direction
    nodes: Tensor
    weights: Tensor
    """Quadrature weights, summing to one."""
    to_legendre: Tensor
    to_end: Tensor
    """The integral from each node to the end of an element of length one."""
    derivative: Tensor
    """d/dt at the nodes, on an element of length one."""


@cache
def element(device: torch.device, count: int = NODES) -> Element:
    """The element with an even `count` of nodes."""

    def tensor(array: np.ndarray) -> Tensor:
        with torch.inference_mode(False):  # cached, so autograd may meet it later
            return torch.from_numpy(np.ascontiguousarray(array)).to(device).clone()

    nodes, weights = legendre.leggauss(count)
    weights = weights / 2
    to_legendre = np.linalg.inv(legendre.legvander(nodes, count - 1)).T
    derivative = 2 * legendre.legval(nodes, legendre.legder(to_legendre.T))

    first = legendre.legval(-1, to_legendre.T)
    values, vectors = np.linalg.eig(derivative + np.outer(first, first / weights))
    upper = np.argsort(values.imag)[count // 2 :]

    def direction(sign: int) -> Direction:
        at_inflow, at_outflow = legendre.legval([-sign, sign], to_legendre.T).T
        inflow = at_inflow / weights
        matrix = sign * derivative + np.outer(at_inflow, inflow)
        # The backward D is the forward one in reverse. Its eigenvalues are so ill-conditioned
        # that both directions must take the very same ones, or they could not share an LU.
        into = vectors[::sign, upper]
        to_modes = np.stack([into.real, into.imag], -1).reshape(count, count)
        from_modes = np.linalg.inv(to_modes)
        correction = np.zeros(count + 1)
        correction[-2:] = -sign / 2, 1 / 2
        arrays = inflow, at_inflow, at_outflow, values[upper], to_modes, from_modes, correction
        return Direction(sign < 0, tensor(matrix), *map(tensor, arrays))

    to_end = -legendre.legval(nodes, legendre.legint(to_legendre.T, lbnd=1)) / 2
    shared = map(tensor, (nodes, weights, to_legendre, to_end, derivative))
    return Element(direction(1), direction(-1), *shared)
