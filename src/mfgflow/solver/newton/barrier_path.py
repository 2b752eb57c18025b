"""From a heavy barrier to none, along the central path of the interior-point method.

The barrier's weight starts above every reason to switch, and is lowered level by level while the
mesh follows the switches as they sharpen. At the end, the controls next to a bound are put on it,
which is the active set. What is still inside the box is a mixed equilibrium.

Source: Nocedal and Wright, "Numerical Optimization", chapter 19.
"""

import math
from dataclasses import replace

import torch

from mfgflow.solver.newton.barrier import Interior
from mfgflow.solver.newton.box import Box, MixedControl
from mfgflow.solver.newton.condensed import Condensed
from mfgflow.solver.newton.continuation import FIRST_CORRECTIONS, Found, Way
from mfgflow.solver.newton.corrector import ON_THE_WAY, BarrierCorrector, Corrector
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.newton.verification import verified
from mfgflow.solver.time.mesh import Mesh

_FIRST_FACTOR, _LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 0.03, 0.9
"""Each level multiplies the weight by a factor. An easy level lowers that factor, and a failed one
raises it, until the path is given up at the greatest."""
_EASY = 6
"""A level that takes at most so many steps is easy."""
_MESH_PER_WEIGHT = 0.03
"""The mesh's accuracy is this share of the relative weight, which keeps the layers in view."""
_STILL_SOFT = 1e-2
"""Down to this relative weight, switches are so soft that a neighbour moves them in a few steps."""
_LAST_WEIGHT = 1e-3
"""The final weight is this share of the accuracy per unit of time, and so leaves little bias."""
_PLAIN_SPREAD, _LEAST_UNIT = 0.05, 1e-4
"""Where u differs less between the states, that weight falls in proportion, down to this share."""
_NEAR_BOUND = 1e-3, 1e-6
"""A control this near a bound at the final weight is put on it. In a wide box a mixed strategy can
lie within the first share, and the second is then tried."""
_MISMATCH = 100.0
"""The box's control may cost so many accuracies more than the game's `best_control`."""
_LIGHTER = 4.0
"""A halved mesh is solved with a barrier that is so many times lighter."""
_SMOOTHED, _MIXED = 3.0, 100.0
"""Players randomise if that moves the second number of accuracies of mass. A sharp switch moves
about one, and more than the first number is a switch that the barrier has smoothed."""


class BarrierPath(Way):
    name = "the barrier path"
    corrector: BarrierCorrector

    def __init__(self, corrector: BarrierCorrector, allowed: float, box: Box) -> None:
        super().__init__(corrector, allowed)
        self.box = box
        self.heaviest = 1 / self.system.problem.horizon
        """The first weight, which outweighs every reason to switch."""

    def from_neighbour(self, point: Point) -> Point | None:
        self._started(point)
        return super().from_neighbour(point)

    def finish(self, rough: Point) -> Found | None:
        if (ended := self._follow(rough)) is None:
            return None
        last, waypoint = ended
        found = self._by_best_control(last) or self._in_box(last)
        return found and replace(found, waypoint=waypoint)

    def _started(self, point: Point) -> Point:
        """The point with its controls in the middle of their box, where a heavy barrier holds them.
        The first weight is raised to what this point needs."""
        middle = point.z.new_full((self.box.size, point.z.shape[2]), 0.5)
        switching = self.system.slopes_at(replace(point, interior=Interior.centred(middle, 1)))[1]
        self.heaviest = max(float(switching.abs().nan_to_num(0, 0).max()), self.heaviest)
        return replace(point, interior=Interior.centred(middle, self.heaviest))

    def _follow(self, point: Point) -> tuple[Point, Point] | None:
        """The solution at the last weight, and a point on the way from which a neighbouring game
        can start."""
        corrector, system, factor, waypoint = self.corrector, self.system, _FIRST_FACTOR, point
        spread = float(point.z[system.d :].std(0).max())
        unit = min(1, max(_LEAST_UNIT, spread / _PLAIN_SPREAD))
        last = unit * _LAST_WEIGHT * corrector.accuracy / system.problem.horizon
        while point.interior is not None and point.interior.weight > 2 * last:
            weight, steps = max(last, factor * point.interior.weight), corrector.steps
            accuracy = min(ON_THE_WAY, _MESH_PER_WEIGHT * weight / self.heaviest)
            trial = replace(point, interior=replace(point.interior, weight=weight))
            if (found := corrector.resolved(trial, max(accuracy, corrector.accuracy))) is not None:
                point = found
                waypoint = point if weight >= _STILL_SOFT * self.heaviest else waypoint
                if corrector.steps - steps <= _EASY:
                    factor = max(factor**1.5, _LEAST_FACTOR)
            elif (factor := math.sqrt(factor)) > _GREATEST_FACTOR or corrector.is_spent:
                return None
        return point, waypoint

    def _by_best_control(self, point: Point) -> Found | None:
        """A continuous control needs its box only to get near the solution. Putting it on a bound
        that it is merely near would leave a bias."""
        if self.system.problem.model.traits.bang_bang:
            return None
        old, system = self.corrector, System(self.system.problem, None)
        system.growing_until = self.system.growing_until
        corrector = Corrector(Condensed(system), old.accuracy, old.tolerance, 2 * FIRST_CORRECTIONS)
        found = Way(corrector, self.allowed).finish(replace(point, interior=None))
        old.steps += corrector.steps
        return found

    def _in_box(self, last: Point) -> Found | None:
        corrector, system = self.corrector, self.system
        if (point := self._without_barrier(last)) is None:
            return None

        def solve_on(mesh: Mesh) -> Point | None:
            nonlocal last
            moved = system.moved_to(last, mesh)
            assert moved.interior is not None
            # The barrier is made lighter too, so that its bias shows in the difference.
            moved.interior = replace(moved.interior, weight=moved.interior.weight / _LIGHTER)
            finer = corrector.corrected(moved, corrector.accuracy, FIRST_CORRECTIONS)
            last = finer or last
            # Without an active set, the difference shows whether the barrier's leak matters.
            return finer and (self._without_barrier(finer) or finer)

        point, error = verified(system, point, solve_on, self.allowed)
        # Both meshes are solved only to the accuracy, which their difference does not show.
        found = Found(*system.paths(point)[::-1], error + corrector.accuracy, last)
        undecided = self._undecided_mass(point) / corrector.accuracy
        if undecided > _MIXED and point.interior is not None:
            found.control = MixedControl(self.box, point.mesh.through(point.interior.x[:, None]))
        found.is_smoothed = _SMOOTHED < undecided <= _MIXED
        return found

    def _without_barrier(self, point: Point) -> Point | None:
        """From a solution at the last weight."""
        found = next(filter(None, (self._on_active_set(point, x) for x in _NEAR_BOUND)), None)
        # Where rates do not depend on mu, no leak can grow, and the barrier's own answer will do.
        if found is None and not self.system.problem.model.traits.interacts:
            return point if self._agrees(point) else None
        return found

    def _undecided_mass(self, point: Point) -> float:
        """The most mass that a bang-bang control moves by lying inside its box."""
        assert point.interior is not None
        x, derivatives = point.interior.x, self.corrector.linear.derivatives(point)
        inside = torch.minimum(x, 1 - x) * (derivatives.curvature == 0)
        return float(point.integral(inside * derivatives.moved_mass()).max())

    def _on_active_set(self, point: Point, near: float) -> Point | None:
        """The barrier leaks mass through every control that should be on a bound, and a leak can
        grow. So those are put on it."""
        assert point.interior is not None
        x = point.interior.x
        active = torch.minimum(x, 1 - x) < near
        interior = replace(point.interior, x=torch.where(active, x.round(), x), active=active)
        found = self.corrector.corrected(
            replace(point, interior=interior), self.corrector.tolerance
        )
        return found if found is not None and self._agrees(found) else None

    def _agrees(self, point: Point) -> bool:
        """Whether the game's own best control costs no less than the point's."""
        assert point.interior is not None
        system, (mu, u) = self.system, point.z.chunk(2)
        game, mu = system.problem.at(point.mesh.t), mu.clamp_min(0)
        played = game.pre_hamiltonian(self.box.control(point.interior.x[:, None]), u, mu)
        loss = (played - game.hamiltonian(u, mu)).abs() / system.scale(point)[-1, 0]
        worst = max(system.errors(point).max(), point.integral(loss[:, 0]).max())
        return bool(worst <= _MISMATCH * self.corrector.accuracy)
