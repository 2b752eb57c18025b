"""The way from what is at hand to the equilibrium of one game.

Newton's method starts from a solved neighbour, or from Picard's last iterate. If neither leads
anywhere, it starts from a game of no length, whose solution is known, and stretches that to the
true horizon in strides that adapt. A bang-bang control is an unknown behind a barrier all along. A
continuous one becomes such an unknown only if all else has failed.

Source: Allgower and Georg, "Introduction to Numerical Continuation Methods".
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch

from mfgflow.solver.newton.barrier_path import BarrierPath
from mfgflow.solver.newton.box import MixedControl
from mfgflow.solver.newton.condensed import Condensed
from mfgflow.solver.newton.corrector import ON_THE_WAY, Corrector
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.newton.verification import verified
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_mesh

_FIRST_CORRECTIONS = 25
"""Picard's iterate may lie far from the solution, and gets so many steps."""
_SHORTEST_STRIDE = 1e-4
"""If the horizon cannot be stretched by this share, the way is lost."""
_LIGHTER = 4.0
"""A halved mesh is solved with a barrier that is so many times lighter."""
_SMOOTHED, _MIXED = 3.0, 100.0
"""Players randomise if that moves the second number of accuracies of mass. A sharp switch moves
about one, and more than the first number is a switch that the barrier has smoothed."""


@dataclass
class Found:
    u: Paths
    mu: Paths
    error: float
    """An estimate of the largest error in u or mu."""
    control: MixedControl | None = None
    """That of a mixed equilibrium."""
    is_smoothed: bool = False
    """Whether more mass is left undecided than sharp switches explain, though not much."""


class Way:
    """A start gives a point that is solved roughly, or None if it fails. `allowed` bounds the
    error of the whole solution."""

    def __init__(self, corrector: Corrector, allowed: float) -> None:
        self.corrector, self.system, self.allowed = corrector, corrector.system, allowed
        box = self.system.box
        self.barrier = None if box is None else BarrierPath(corrector, box)

    @cached_property
    def first_mesh(self) -> Mesh:
        linear = self.corrector.linear
        return Mesh(first_mesh(self.system.problem).edges, linear.nodes).split(linear.first_cuts)

    def from_guess(self, u: Paths, mu: Paths) -> Point | None:
        mesh = self.first_mesh
        start = self._started(Point(mesh, torch.cat([mu.at(mesh.t).clamp_min(0), u.at(mesh.t)])))
        return self.corrector.resolved(start, ON_THE_WAY, _FIRST_CORRECTIONS)

    def from_neighbour(self, point: Point) -> Point | None:
        if self.barrier is not None:
            self.barrier.start(point)
        found = self.corrector.resolved(point, ON_THE_WAY)
        if found is None:
            self.system.fragile_until = None
        return found

    def finish(self, rough: Point | None) -> tuple[Found, Point] | None:
        """The solution at full accuracy, and a point from which a neighbouring game can start."""
        if rough is None:
            return None
        if self.barrier is None:
            found = self.without_box(rough)
            return None if found is None else (found, rough)
        if (ended := self.barrier.follow(rough)) is None:
            return None
        found = self._by_best_control(ended[0]) or self._in_box(self.barrier, ended[0])
        return None if found is None else (found, ended[1])

    def without_box(self, rough: Point) -> Found | None:
        corrector, system = self.corrector, self.system
        if (last := corrector.resolved(rough, corrector.accuracy, _FIRST_CORRECTIONS)) is None:
            return None

        def solve_on(mesh: Mesh) -> Point | None:
            nonlocal last
            assert last is not None
            last = corrector.corrected(system.moved_to(last, mesh), corrector.tolerance)
            return last

        point, error = verified(system, last, solve_on, self.allowed)
        return Found(*system.paths(point)[::-1], error + corrector.tolerance)

    def _by_best_control(self, point: Point) -> Found | None:
        """A continuous control needs its box only to get near the solution. Putting it on a bound
        that it is merely near would leave a bias."""
        if self.system.problem.model.traits.bang_bang:
            return None
        old, system = self.corrector, System(self.system.problem, None)
        system.fragile_until = self.system.fragile_until
        corrector = Corrector(
            Condensed(system), old.accuracy, old.tolerance, 2 * _FIRST_CORRECTIONS
        )
        found = Way(corrector, self.allowed).without_box(replace(point, interior=None))
        old.steps += corrector.steps
        return found

    def _in_box(self, barrier: BarrierPath, last: Point) -> Found | None:
        corrector, system = self.corrector, self.system
        if (point := barrier.without_barrier(last)) is None:
            return None

        def solve_on(mesh: Mesh) -> Point | None:
            nonlocal last
            moved = system.moved_to(last, mesh)
            assert moved.interior is not None
            # The barrier is made lighter too, so that its bias shows in the difference.
            moved.interior = replace(moved.interior, weight=moved.interior.weight / _LIGHTER)
            finer = corrector.corrected(moved, corrector.accuracy, _FIRST_CORRECTIONS)
            last = finer or last
            # Without an active set, the difference shows whether the barrier's leak matters.
            return finer and (barrier.without_barrier(finer) or finer)

        point, error = verified(system, point, solve_on, self.allowed)
        # Both meshes are solved only to the accuracy, which their difference does not show.
        found = Found(*system.paths(point)[::-1], error + corrector.accuracy)
        undecided = barrier.undecided_mass(point) / corrector.accuracy
        if undecided > _MIXED and point.interior is not None:
            found.control = MixedControl(barrier.box, point.mesh.through(point.interior.x[:, None]))
        found.is_smoothed = _SMOOTHED < undecided <= _MIXED
        return found

    def _started(self, point: Point) -> Point:
        return point if self.barrier is None else self.barrier.start(point)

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
