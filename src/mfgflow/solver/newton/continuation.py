"""The way from what is at hand to the equilibrium of one game.

Newton's method starts from a solved neighbour, or from Picard's last iterate. If neither leads
anywhere, it starts from a game of no length, whose solution is known, and stretches that to the
true horizon in strides that adapt.

Source: Allgower and Georg, "Introduction to Numerical Continuation Methods".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch

from mfgflow.solver.newton.box import MixedControl
from mfgflow.solver.newton.corrector import ON_THE_WAY, Corrector
from mfgflow.solver.newton.system import Point
from mfgflow.solver.newton.verification import verified
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_mesh

FIRST_CORRECTIONS = 25
"""Picard's iterate may lie far from the solution, and gets so many steps."""
_SHORTEST_STRIDE = 1e-4
"""If the horizon cannot be stretched by this share, the way is lost."""


@dataclass
class Found:
    u: Paths
    mu: Paths
    error: float
    """An estimate of the largest error in u or mu."""
    waypoint: Point
    """A point on the way, from which a neighbouring game can start."""
    control: MixedControl | None = None
    """That of a mixed equilibrium."""
    is_smoothed: bool = False
    """Whether more mass is left undecided than sharp switches explain, though not much."""


class Way:
    """A start gives a point that is solved roughly, or None if it fails. `allowed` bounds the
    error of the whole solution."""

    name = "Newton's method"

    def __init__(self, corrector: Corrector, allowed: float) -> None:
        self.corrector, self.system, self.allowed = corrector, corrector.system, allowed

    @cached_property
    def first_mesh(self) -> Mesh:
        linear = self.corrector.linear
        return Mesh(first_mesh(self.system.problem).edges, linear.nodes).split(linear.first_cuts)

    def from_guess(self, u: Paths, mu: Paths) -> Point | None:
        mesh = self.first_mesh
        start = self._started(Point(mesh, torch.cat([mu.at(mesh.t).clamp_min(0), u.at(mesh.t)])))
        return self.corrector.resolved(start, ON_THE_WAY, FIRST_CORRECTIONS)

    def from_neighbour(self, point: Point) -> Point | None:
        return self.corrector.resolved(point, ON_THE_WAY)

    def finish(self, rough: Point) -> Found | None:
        """The solution at full accuracy."""
        corrector, system = self.corrector, self.system
        if (last := corrector.resolved(rough, corrector.accuracy, FIRST_CORRECTIONS)) is None:
            return None

        def solve_on(mesh: Mesh) -> Point | None:
            nonlocal last
            assert last is not None
            last = corrector.corrected(system.moved_to(last, mesh), corrector.tolerance)
            return last

        point, error = verified(system, last, solve_on, self.allowed)
        return Found(*system.paths(point)[::-1], error + corrector.tolerance, rough)

    def _started(self, point: Point) -> Point:
        return point

    def from_no_length(self) -> Point | None:
        problem, mesh, stride = self.system.problem, self.first_mesh, 0.5
        ends = torch.cat([problem.initial, problem.terminal(problem.initial)])
        point = self._started(Point(mesh, ends.repeat(1, 1, mesh.t.shape[1]), stretch=0.0))
        while point.stretch < 1:
            longer = replace(point, stretch=min(1.0, point.stretch + stride))
            if (found := self.corrector.resolved(longer, ON_THE_WAY)) is not None:
                point, stride = found, 2 * stride
            elif (stride := stride / 4) < _SHORTEST_STRIDE or self.corrector.is_spent:
                return None
        return point
