"""The linear equations of the mean player, solved implicitly on a Gauss grid in time.

The mean player jumps at the rates of the training games, averaged over the games and over time.

For a generator Q that does not change, and the matrix A that integrates on the grid, the
equations are

    c = defect + Q c A,

with c as (d, points). In the Schur form A = U T U* the columns of c U follow one after another,
each by one product with the resolvent (1 - T(k, k) Q)^-1. That is stable however stiff Q is.

Source: Bartels and Stewart, "Solution of the matrix equation AX + XB = C".
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgflow.derivatives import is_tracked
from mfgflow.games.jumps import Jumps
from mfgflow.networks.gauss import GaussGrid

Step = Callable[[Tensor, Tensor | None], Tensor]
"""x, before -> P x, or 2 P x - before: the recurrence of the Chebyshev polynomials of a matrix
P."""
_SPREAD = 0.02
"""An implicit step of the mean player takes this share of the horizon."""


class MeanPlayer:
    """Its `solves` and its `steps` are each a pair: backward for u, and forward for mu. A step is
    implicit, with its spectrum stretched to (-1, 1], so that its filters reach all scales."""

    def __init__(self, jumps: Jumps, rates: Tensor, grid: GaussGrid) -> None:
        identity = torch.eye(len(jumps.states), dtype=rates.dtype, device=rates.device)
        generator = (0 * identity).index_put_(jumps.ends(rates.device), rates, accumulate=True)
        generator = generator - generator.sum(1).diag()
        self.solves = (
            ImplicitSolve(generator, grid.to_end),
            ImplicitSolve(generator.T, grid.from_start),
        )
        step = 2 * torch.linalg.inv(identity - _SPREAD * grid.edges[-1] * generator) - identity
        self.steps: list[Step] = [partial(matrix_step, matrix) for matrix in (step, step.T)]


def matrix_step(matrix: Tensor, x: Tensor, before: Tensor | None) -> Tensor:
    if matrix.layout != torch.strided and is_tracked(x):
        product = _SparseProduct.apply(x, lambda: matrix)
        return product if before is None else 2 * product - before
    return matrix @ x if before is None else torch.addmm(before, matrix, x, beta=-1, alpha=2)


class _SparseProduct(torch.autograd.Function):
    """P x for a fixed sparse P, for which torch has no forward mode. A function gives P, since the
    transforms of `torch.func` cannot wrap a sparse argument."""

    @staticmethod
    def forward(x: Tensor, matrix: Callable[[], Tensor]) -> Tensor:
        return matrix() @ x

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.matrix = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        matrix = ctx.matrix
        return _SparseProduct.apply(gradient, lambda: matrix().t()), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *others: Any) -> Tensor:
        return _SparseProduct.apply(tangent, ctx.matrix)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, matrix: Callable[[], Tensor]) -> Any:
        columns = x.movedim(in_dims[0], 2)
        return _SparseProduct.apply(columns.flatten(1), matrix).reshape(columns.shape), 2


class ImplicitSolve:
    def __init__(self, generator: Tensor, integral: Tensor) -> None:
        from scipy.linalg import schur

        parts = schur(integral.cpu().numpy(), output="complex")
        self._triangle, self._unitary = (torch.from_numpy(x).to(generator.device) for x in parts)
        self._resolvents = _resolvents(generator, self._triangle.diagonal().tolist())

    def __call__(self, defect: Tensor) -> Tensor:
        """c, from the defect (d, games, points)."""
        pending = (defect.to(self._unitary.dtype) @ self._unitary).movedim(2, 0).contiguous()
        columns = []
        for k, (resolvent, row) in enumerate(zip(self._resolvents, self._triangle, strict=True)):
            columns.append(resolvent @ pending[0])
            image = (columns[-1] - pending[0]) / row[k]  # This is Q times the column.
            pending = torch.addcmul(pending[1:], row[k + 1 :, None, None], image)
        return (torch.stack(columns, 2) @ self._unitary.mH).real


def _resolvents(generator: Tensor, steps: list[complex]) -> list[Tensor]:
    """(1 - step Q)^-1 for each step. They are dense, but a sparse LU finds them far sooner."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    identity = np.eye(len(generator), dtype=complex, order="F")
    one, sparse = csc_array(identity), csc_array(generator.cpu().numpy())
    inverses = (splu(one - step * sparse).solve(identity) for step in steps)
    return [torch.from_numpy(x).to(generator.device) for x in inverses]
