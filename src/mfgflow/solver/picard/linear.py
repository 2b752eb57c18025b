"""Linear equations y' + S y = g on a mesh, with an S that is constant on each element.

`lengths` is (games, elements). Calling a solve with g at the nodes, (d, games, nodes), and the
start of y, (d, games, 1), gives y at the nodes.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mfgflow.games import Constant
from mfgflow.games.jumps import Jumps
from mfgflow.model.problem import Problem
from mfgflow.solver.time.elements import NODES, Direction
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.refinement import decay_rate
from mfgflow.solver.time.sweeps import Sweeps, pattern_of

DENSE_RATES, SPARSE_RATES = 20.0, 60.0
"""With so many decay times within T, a slow solve is due to the rates, and S should be a matrix.
A sparse one costs more to set up."""
MATRIX_STATES = 16
"""With more states, the d^2 of a dense matrix costs more than the passes that it saves."""
FEW_JUMPS_EACH = 8
"""With at most so many jumps per state, a disturbance spreads too slowly for a scalar rate."""

Correction = Callable[[Tensor], Tensor]


class ScalarSolve:
    """S is a number for each game and element. If `scaled`, it is called with g times the
    lengths."""

    def __init__(
        self, direction: Direction, lengths: Tensor, shift: Tensor, scaled: bool = False
    ) -> None:
        inverse = 1 / (direction.eigenvalues + (lengths * shift)[..., None])
        self._prepare(direction, inverse, inverse if scaled else inverse * lengths[..., None])

    def __call__(self, g: Tensor, start: Tensor) -> Tensor:
        direction = self.direction
        modes = (g.reshape(-1, NODES) @ direction.to_modes).view(*g.shape[:2], -1, NODES // 2, 2)
        local = self._at_nodes(self._gained(torch.view_as_complex(modes)))
        outflow = local @ direction.at_outflow
        y = torch.cat([start, self._in_order(outflow)[..., :-1]], -1)
        for level, decay in enumerate(self.decays):  # a scan, in logarithmic depth
            step, earlier = 2**level, y[..., : -(2**level)]
            y[..., step:] += self._times(decay, earlier.clone() if decay.requires_grad else earlier)
        return self._add_inflows(local, self._in_order(y)[..., None]).flatten(-2)

    def _prepare(self, direction: Direction, inverse: Tensor, gain: Tensor) -> None:
        self.direction, self.gain = direction, gain
        self.homogeneous = self._at_nodes(inverse * direction.inflow_modes)
        decay = self._in_order(self.homogeneous @ direction.at_outflow)[..., :-1]
        self.decays: list[Tensor] = []
        while decay.shape[-1]:
            self.decays.append(decay)
            step = 2 ** (len(self.decays) - 1)
            decay = self._chain(decay[..., step:], decay[..., : max(0, decay.shape[-1] - step)])

    def _at_nodes(self, modes: Tensor) -> Tensor:
        return torch.view_as_real(modes).flatten(-2) @ self.direction.from_modes

    def _in_order(self, by_element: Tensor) -> Tensor:
        return by_element.flip(-1) if self.direction.backward else by_element

    def _gained(self, modes: Tensor) -> Tensor:
        return self.gain * modes if self.gain.requires_grad else modes.mul_(self.gain)

    def _add_inflows(self, local: Tensor, inflows: Tensor) -> Tensor:
        return local.addcmul_(self.homogeneous, inflows)

    def _times(self, factor: Tensor, y: Tensor) -> Tensor:
        return factor * y

    def _chain(self, later: Tensor, earlier: Tensor) -> Tensor:
        return later * earlier


class SharedSolve:
    """A `ScalarSolve` whose mesh and S all games share. It is then the same linear map for every
    state and game, and on a short mesh one matrix product is the fastest way to apply that."""

    def __init__(self, solve: ScalarSolve, nodes: int) -> None:
        self.direction = solve.direction
        units = torch.eye(nodes + 1, dtype=torch.float64, device=solve.gain.device)[:, None]
        self._of_g, self._of_start = solve(units[..., :-1], units[..., -1:])[:, 0].split(nodes)

    def __call__(self, g: Tensor, start: Tensor) -> Tensor:
        return (g.flatten(2) @ self._of_g).addcmul_(start, self._of_start)


class MatrixSolve(ScalarSolve):
    """S is a (d, d) matrix for each game and element, and `inverse` comes from `resolvents`. It is
    called with g times the lengths."""

    def __init__(self, direction: Direction, inverse: Tensor) -> None:
        inverse = inverse.transpose(0, 1) if direction.backward else inverse
        self._prepare(direction, inverse, inverse)

    def _gained(self, modes: Tensor) -> Tensor:
        return apply(self.gain, modes)

    def _add_inflows(self, local: Tensor, inflows: Tensor) -> Tensor:
        return local.add_(apply(self.homogeneous, inflows))

    def _times(self, factor: Tensor, y: Tensor) -> Tensor:
        return apply(factor, y)

    def _chain(self, later: Tensor, earlier: Tensor) -> Tensor:
        return (later[:, :, None] * earlier).sum(1)


class SparseSolve:
    """S is given by the rates (jumps, games, elements), and is solved for one game at a time. As
    `MatrixSolve` it is called with g times the lengths, and here y must start from zero."""

    def __init__(self, backward: bool, sweeps: list[Sweeps]) -> None:
        self._sweeps = [own.backward if backward else own.forward for own in sweeps]

    def __call__(self, g: Tensor, start: Tensor) -> Tensor:
        return torch.stack([sweep(g[:, game]) for game, sweep in enumerate(self._sweeps)], 1)


def matrix_solves(
    jumps: Jumps, mesh: Mesh, rates: Tensor, discount: Constant | None
) -> tuple[MatrixSolve | SparseSolve, MatrixSolve | SparseSolve]:
    """The forward and the backward solve, for the S of these rates (jumps, games, elements)."""
    solves = dense_solves if len(jumps.states) <= MATRIX_STATES else sparse_solves
    return solves(jumps, mesh, rates, discount)


def dense_solves(
    jumps: Jumps, mesh: Mesh, rates: Tensor, discount: Constant | None
) -> tuple[MatrixSolve, MatrixSolve]:
    (source, target), d, forward = jumps.ends(rates.device), len(jumps.states), mesh.element.forward
    shift = rates.new_zeros(d**2, *rates.shape[1:]).index_add_(0, source * (d + 1), rates)
    shift = shift.index_add_(0, target * d + source, -rates).unflatten(0, (d, d))
    plain = discounted = resolvents(forward, mesh.lengths, shift)
    if discount is not None:
        shift = shift.clone()
        shift.diagonal().add_(
            discount.detach()[..., None] if isinstance(discount, Tensor) else discount
        )
        discounted = resolvents(forward, mesh.lengths, shift)
    return MatrixSolve(forward, plain), MatrixSolve(mesh.element.backward, discounted)


def sparse_solves(
    jumps: Jumps, mesh: Mesh, rates: Tensor, discount: Constant | None
) -> tuple[SparseSolve, SparseSolve]:
    games = rates.shape[1]
    discounts = (rates.new_zeros(games, 1) + (0 if discount is None else discount))[:, 0].tolist()
    each = zip(mesh.lengths.expand(games, -1), rates.unbind(1), discounts, strict=True)
    sweeps = [Sweeps(pattern_of(jumps), mesh.nodes, *own) for own in each]
    return SparseSolve(False, sweeps), SparseSolve(True, sweeps)


def corrections(problem: Problem, mesh: Mesh, u: Tensor, mu: Tensor) -> list[Correction]:
    """For mu and for u, what turns a defect into about the move that cancels it."""
    game, rate = problem.at(mesh.t), problem.discount
    shift, d = mesh.by_element(decay_rate(game, u, mu)).amax(-1), len(u)
    start, decays = torch.zeros_like(u[..., :1]), (shift * mesh.lengths).sum(1).max()
    is_sparse = len(game.jumps) <= FEW_JUMPS_EACH * d and decays > SPARSE_RATES
    if (
        decays > DENSE_RATES
        if d <= MATRIX_STATES
        else is_sparse and pattern_of(game.jumps).is_sparse
    ):
        rates = mesh.by_element(game.best_rates(u, mu)) @ mesh.element.weights
        return [partial(x, start=start) for x in matrix_solves(game.jumps, mesh, rates, rate)]

    def by_number(backward: bool, level: Constant) -> Correction:
        """The mean over the states does not decay by jumps, but only at the `level`."""
        way, shifts = mesh.direction(backward), (shift + level, 0 * shift + level)
        rest, mean = (ScalarSolve(way, mesh.lengths, own, scaled=True) for own in shifts)
        return lambda g: rest(g - g.mean(0), start) + mean(g.mean(0, keepdim=True), start[:1])

    return [by_number(False, 0.0), by_number(True, 0.0 if rate is None else rate)]


def apply(matrix: Tensor, y: Tensor) -> Tensor:
    """(d, d, ...) times (d, ...), a column at a time, which is fastest for a few states."""
    product = matrix[:, 0] * y[0]
    for column in range(1, len(y)):
        product.addcmul_(matrix[:, column], y[column])
    return product


def resolvents(direction: Direction, lengths: Tensor, shift: Tensor) -> Tensor:
    """The inverses (d, d, games, elements, modes) for the forward S (d, d, games, elements).

    S is minus a transposed generator, so each matrix is diagonally dominant in its columns. It then
    needs no pivoting, and Gauss-Jordan elimination keeps exact zeros and tiny entries as they are.
    """
    matrix = (shift * lengths)[..., None] + 0 * direction.eigenvalues
    matrix.diagonal().add_(direction.eigenvalues[:, None])
    for k in range(len(matrix)):
        pivot, column = 1 / matrix[k, k], matrix[:, k].clone()
        row = matrix[k] * pivot
        row[k] = pivot + 1
        column[k] -= 1
        matrix = matrix - column[:, None] * row
        matrix[k, k] = pivot  # it would be left with the rounding error of a far larger number
    return matrix
