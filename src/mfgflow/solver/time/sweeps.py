"""The linear equations of one game with many states, by a sparse LU on each element.

For a generator Q that is constant on each element, and its transpose Q', these are

    -du/dt - Q u + r u = g,    backward in time,        dmu/dt - Q' mu = g,    forward.

In the eigenvectors of an element's D, its nodes fall apart into modes, in conjugate pairs. A mode
with the eigenvalue z takes one complex solve with z + h (r - Q), or with the transpose of z - h Q.
So without a discount one LU serves both directions. A sweep goes from element to element.

Source: Hairer and Wanner, "Solving Ordinary Differential Equations II", on transforming the stages
of an implicit Runge-Kutta method.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgflow.games.jumps import Jumps
from mfgflow.solver.time.elements import Direction, element

_MOST_JUMPS, _MOST_JUMPS_EACH = 5000, 32
"""A game's jumps count as sparse if they are at most so many in all, or so many per state."""
_MOST_FILL = 1_000_000
"""An LU may have so many entries. A well-connected graph has far more than a grid."""
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
"""The matrices are diagonally dominant. Without pivoting, exact zeros and tiny masses stay so."""
_COMPLETE = {"drop_tol": 0.0, "drop_rule": "basic", "relax": 1, "panel_size": 1}
"""With these, `spilu` drops nothing and pads nothing, and so gives the exact LU. Unlike `splu` it
can be told how much room that needs. `splu` keeps about 1 kB for each entry of the matrix, which
comes to gigabytes on a mesh of hundreds of elements."""


class Pattern:
    """Where the entries of z - h Q lie, with the states in an order that keeps the LU sparse."""

    def __init__(self, jumps: Jumps) -> None:
        self.jumps, self.d = jumps, len(jumps.states)
        self._layouts: dict[int, tuple[Any, ...]] = {}

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the LUs are small enough to be of use."""
        if len(self.jumps) > max(_MOST_JUMPS, _MOST_JUMPS_EACH * self.d):
            return False
        return self._ordering[1] <= _MOST_FILL

    @cached_property
    def place(self) -> Tensor:
        """The position of each state in that order."""
        return torch.from_numpy(self._ordering[0]).long()

    def factors(self, rates: np.ndarray, shifts: np.ndarray) -> list[Any]:
        """For each element, one LU of z - h Q for all its modes, side by side. `rates` are those
        of h Q, (elements, jumps), and `shifts` are the z, (elements, modes)."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import spilu

        modes, source = shifts.shape[1], self._entries[0][: len(self.jumps)]
        if modes not in self._layouts:
            self._layouts[modes] = self._layout(modes)
        (summing, indices, starts), size = self._layouts[modes], modes * self.d
        fill, found = 1 + self._ordering[1] * modes / len(indices), []
        for own, shift in zip(rates, shifts, strict=True):
            diagonal = np.bincount(source, own, self.d) + shift[:, None]
            values = np.concatenate([np.broadcast_to(-own, (modes, len(own))), diagonal], 1)
            matrix = csc_array((summing @ values.ravel(), indices, starts), (size, size))
            found.append(
                spilu(matrix, fill_factor=fill, permc_spec="NATURAL", **_COMPLETE, **_NO_PIVOTING)
            )
        return found

    def _layout(self, modes: int) -> tuple[Any, ...]:
        """The matrix that sums the values into their slots, since parallel jumps share an entry;
        and the row of each slot, and the first slot of each column."""
        from scipy.sparse import csc_array

        size, offsets = modes * self.d, self.d * np.arange(modes)[:, None]
        rows, columns = ((self.place.numpy()[x] + offsets).ravel() for x in self._entries)
        keys, slots = np.unique(columns * size + rows, return_inverse=True)
        summing = csc_array((np.ones(len(slots)), (slots, np.arange(len(slots)))))
        layout = keys % size, np.searchsorted(keys, np.arange(size + 1) * size)
        return summing, *(x.astype(np.intc) for x in layout)

    @cached_property
    def _entries(self) -> list[np.ndarray]:
        """The rows and the columns of the jumps, and then of the diagonal."""
        return [np.r_[x.numpy(), np.arange(self.d)] for x in self.jumps.ends(torch.device("cpu"))]

    @cached_property
    def _ordering(self) -> tuple[np.ndarray, int]:
        """The minimum-degree order, and the entries of an LU in it."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        values = np.r_[-np.ones(len(self.jumps)), np.full(self.d, 1.0 + len(self.jumps))]
        lu = splu(csc_array((values, tuple(self._entries))), "MMD_AT_PLUS_A", **_NO_PIVOTING)
        return lu.perm_c, lu.nnz


@lru_cache(maxsize=2)
def pattern_of(jumps: Jumps) -> Pattern:
    """All games of a model share their jumps, and so their pattern."""
    return Pattern(jumps)


class Sweeps:
    """Each sweep takes g times the elements' lengths, (d, nodes), and has no inflow at its start.
    It is differentiable in g.

    `lengths` is (elements,), and `rates` is (jumps, elements). The work is done on the CPU.
    """

    def __init__(
        self, pattern: Pattern, nodes: int, lengths: Tensor, rates: Tensor, discount: float
    ) -> None:
        self._pattern, self._element = pattern, element(torch.device("cpu"), nodes)
        h, eigenvalues = lengths.detach().cpu().numpy()[:, None], self._element.forward.eigenvalues
        scaled = h * rates.detach().cpu().nan_to_num(0, 0, 0).clamp_min(0).numpy().T
        self._plain = self._discounted = pattern.factors(scaled, eigenvalues.numpy() + 0 * h)
        if discount:
            self._discounted = pattern.factors(scaled, eigenvalues.numpy() + discount * h)

    def backward(self, source: Tensor) -> Tensor:
        return _Sweep.apply(source, self, True)

    def forward(self, source: Tensor) -> Tensor:
        return _Sweep.apply(source, self, False)

    @np.errstate(over="ignore", invalid="ignore")
    def _sweep(self, way: Direction, factors: list[Any], source: Tensor) -> Tensor:
        """A trial step may overflow. Its result is then not finite, and the solver rejects it; as
        in PyTorch, that is no cause for a warning."""
        place, transposed = self._pattern.place, "N" if way.backward else "T"
        by_element = source.detach().cpu()[place.argsort()].unflatten(1, (len(factors), -1))
        modes = _as_modes(by_element @ way.to_modes).permute(1, 2, 0).contiguous().numpy()
        entering = way.inflow_modes.numpy()[:, None]
        leaving = _as_modes(way.from_modes @ way.at_outflow).numpy().conj()
        inflow = np.zeros(len(source))
        for e in reversed(range(len(modes))) if way.backward else range(len(modes)):
            side = (modes[e] + entering * inflow).ravel()
            modes[e] = factors[e].solve(side, transposed).reshape(len(entering), -1)
            inflow = (leaving @ modes[e]).real
        pairs = torch.view_as_real(torch.from_numpy(modes).permute(2, 0, 1)[place])
        return (pairs.flatten(-2) @ way.from_modes).flatten(1).to(source.device)


class _Sweep(torch.autograd.Function):
    """Its transpose is the sweep the other way with the same LUs, between the nodes' weights."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, sweeps: Sweeps, backward: bool) -> Tensor:
        ways = sweeps._element.forward, sweeps._element.backward
        ctx.sweeps, ctx.other_way = sweeps, ways[not backward]
        ctx.factors = sweeps._discounted if backward else sweeps._plain
        return sweeps._sweep(ways[backward], ctx.factors, source)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        weights = ctx.sweeps._element.weights.repeat(len(ctx.factors)).to(gradient)
        return (
            weights * ctx.sweeps._sweep(ctx.other_way, ctx.factors, gradient / weights),
            None,
            None,
        )


def _as_modes(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))
