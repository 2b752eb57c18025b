"""A Newton step by GMRES, for a game with many states. Its work grows with the jumps.

By the envelope theorem, the derivative of the Hamiltonian in u is the generator Q of the best
control, which is as sparse as the jumps. The Jacobian of the two equations is therefore

    -J = | d/dt - Q' - A      -B       |    for mu, forward in time,
         |     -C         -d/dt - Q + r |    for u, backward,

where Q' is the transpose, B is how the drift follows u, and A and C are how the drift and the costs
follow mu. GMRES takes products with J as directional differences of the game, so A, B and C may be
dense. Its preconditioner leaves out A and C, and is one step of Picard iteration: a backward sweep
for u and a forward sweep for mu. Those hold Q at its mean on each element.

Source: Knoll and Keyes, "Jacobian-free Newton-Krylov methods: a survey of approaches and
applications".
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfgflow.games.base import jumps_of
from mfgflow.solver.krylov import gmres
from mfgflow.solver.newton.linear import Jacobian, LinearSolver
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.time.sweeps import Pattern, Sweeps, pattern_of

_DIFFERENCE = 1e-7
"""The relative step of a directional difference lies near the root of the rounding error."""
_MOST_PRODUCTS = 120
"""GMRES holds so many vectors at most. The step that it has by then is still of use."""
_STALE = 0.3
"""Factors are renewed once the rate out of some state has changed by this share. On a
rectangle of several hundred states, keeping them until then saves a tenth of the time."""


class Sparse(LinearSolver):
    """It keeps its sweeps for as long as their rates are near those of the point."""

    name, nodes, first_cuts = "GMRES", 6, 1

    def __init__(self, system: System, pattern: Pattern) -> None:
        super().__init__(system)
        self._pattern = pattern
        self._factored: tuple[Point, Tensor, Sweeps] | None = None

    @classmethod
    def of(cls, system: System) -> "Sparse | None":
        """None if the LU of the game's jumps is too large."""
        pattern = pattern_of(jumps_of(system.problem.model.game))
        return cls(system, pattern) if pattern.is_sparse else None

    def linearise(self, point: Point) -> "SparseJacobian":
        slopes, rates = self._slopes_and_rates(point)
        if self._factored is None or self._is_stale(point, rates, *self._factored[:2]):
            discount = float(self.system.problem.discount or 0)
            sweeps = Sweeps(self._pattern, point.mesh.nodes, point.lengths, rates, discount)
            self._factored = point, rates, sweeps
        defect = self.system.defect(point, slopes)
        return SparseJacobian(self.system, point, defect, self._factored[2])

    def decay_rates(self, point: Point) -> Tensor:
        assert self._factored is not None and self._factored[0].mesh is point.mesh
        return self._pattern.jumps.sum_by_source(self._factored[1]).repeat(2, 1)

    def _slopes_and_rates(self, point: Point) -> tuple[Tensor, Tensor]:
        """The rates are each element's mean, (jumps, elements)."""
        (mu, u), mesh = point.z.chunk(2), point.mesh
        slopes = self.system.equations(mesh.t).slopes(u, mu, mu.clamp_min(0))
        rates = mesh.by_element(slopes.rates.expand(-1, *u.shape[1:])[:, 0]) @ mesh.element.weights
        return torch.cat([slopes.flow, slopes.value]), rates

    def _is_stale(self, point: Point, rates: Tensor, old_point: Point, old_rates: Tensor) -> bool:
        if old_point.mesh is not point.mesh or old_point.stretch != point.stretch:
            return True
        change, exits = map(
            self._pattern.jumps.sum_by_source, ((rates - old_rates).abs(), old_rates)
        )
        return not (change <= _STALE * (exits + 1 / point.lengths)).all()


class SparseJacobian(Jacobian):
    """GMRES works on the preconditioned equations, whose residuals are in the units of z."""

    def __init__(self, system: System, point: Point, defect: Tensor, sweeps: Sweeps) -> None:
        self.system, self.point, self.defect, self.sweeps = system, point, defect, sweeps
        self._mu, self._u = point.z.chunk(2)
        self._equations = system.equations(point.mesh.t)
        self._drift = self._drift_under(self._u)
        self._unit = system.scale_at_nodes(point)
        # With many states all masses are small, and their errors would count for too little.
        self._unit[: system.d] *= self._mu.abs().amax(0).mean().clamp_max(1)
        self._own_residual = self._preconditioned(defect) / self._unit

    def norm(self, defect: Tensor) -> float:
        return float(self._residual(defect).norm())

    def solve(self, defect: Tensor, accuracy: float) -> tuple[Tensor, float]:
        def product(values: Tensor) -> Tensor:
            return self._residual(self._times(values * self._unit))

        wanted = self._residual(defect)
        found, residuals, _ = gmres(product, wanted, _MOST_PRODUCTS, rtol=accuracy)
        return found * self._unit, residuals[-1] if residuals else float(wanted.any())

    def _residual(self, defect: Tensor) -> Tensor:
        """That of the point's own defect is kept, since both the step and its line search ask."""
        if defect is self.defect:
            return self._own_residual
        return self._preconditioned(defect) / self._unit

    def _times(self, move: Tensor) -> Tensor:
        """-J times a move."""
        step = min(map(_step_along, move.chunk(2), (self._mu, self._u)))
        moved = replace(self.point, z=self.point.z + step * move)
        return (self.defect - self.system.defect(moved)) / step

    def _preconditioned(self, defect: Tensor) -> Tensor:
        of_mu, of_u = defect.chunk(2)
        du = self.sweeps.backward(of_u[:, 0])[:, None]
        step = _step_along(du, self._u)
        change = (self._drift_under(self._u + step * du) - self._drift) / step
        lengths = self.point.lengths.repeat_interleave(self.point.mesh.nodes)
        return torch.cat([self.sweeps.forward((of_mu + lengths * change)[:, 0])[:, None], du])

    def _drift_under(self, u: Tensor) -> Tensor:
        return self._equations.flow_slope(u, self._mu.clamp_min(0))


def _step_along(move: Tensor, values: Tensor) -> float:
    size = max(float(values.abs().max()), 1e-3)
    return _DIFFERENCE * size / max(float(move.abs().max()), 1e-100)
