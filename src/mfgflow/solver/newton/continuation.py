"""The way from what is at hand to the equilibrium of one game.

Newton's method starts from a solved neighbour, or from Picard's last iterate. If neither leads
anywhere, it starts from a game of no length, whose solution is known, and stretches that to the
true horizon in strides that adapt. A bang-bang control is an unknown behind a barrier all along. A
continuous one becomes such an unknown only if all else has failed.

Source: Allgower and Georg, "Introduction to Numerical Continuation Methods".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.games.base import jumps_of
from mfgflow.model.problem import Problem
from mfgflow.resources import on_cpu
from mfgflow.solver.newton.banded import Banded
from mfgflow.solver.newton.barrier_path import BarrierPath
from mfgflow.solver.newton.box import MixedControl, box_of
from mfgflow.solver.newton.condensed import Condensed
from mfgflow.solver.newton.corrector import ON_THE_WAY, Corrector
from mfgflow.solver.newton.linear import LinearSolver
from mfgflow.solver.newton.sparse import Sparse
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.newton.verification import verified
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import allowed_error
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_mesh
from mfgflow.solver.time.sweeps import pattern_of

_FEW_STATES, _MOST_DENSE_STATES = 12, 48
"""A condensed step costs the cube of the states. Above the first number the other steps are tried
first, and above the second they are the only ones."""
_MOST_BANDED_STATES = 256
_MAX_CONTROLS = 200
"""In a condensed step, each control of a box costs one more evaluation of the game."""
_MOST_STEPS = 500
"""One way to a solution may take so many steps. The hard games take one or two hundred."""
_FIRST_CORRECTIONS = 25
"""Picard's iterate may lie far from the solution, and gets so many steps."""
_KINK_SHARE = 0.1
"""A continuous control gets this share of the accuracy, as few nodes underrate a kink's error."""
_SHORTEST_STRIDE = 1e-4
"""If the horizon cannot be stretched by this share, the way is lost."""
_LIGHTER = 4.0
"""A halved mesh is solved with a barrier that is so many times lighter."""
_BLURRED, _MIXED = 3.0, 100.0
"""Players randomise if that moves the second number of accuracies of mass. A sharp switch moves
about one, and more than the first number is a blurred one."""


@dataclass
class Found:
    u: Paths
    mu: Paths
    error: float
    """An estimate of the largest error in u or mu."""
    control: MixedControl | None = None
    """That of a mixed equilibrium."""
    blurred: bool = False
    """Whether more mass is left undecided than sharp switches explain, though not much."""

    def to(self, device: torch.device) -> "Found":
        control = self.control and self.control.to(device)
        return Found(self.u.to(device), self.mu.to(device), self.error, control, self.blurred)


class Neighbours:
    """Points on the way to the solutions of earlier games, from which a similar game can start."""

    def __init__(self) -> None:
        self._places: list[Tensor] = []
        self._points: list[Point] = []

    def add(self, problem: Problem, point: Point) -> None:
        if not (problem.timed and problem.constants):  # Their meshes would have other breaks.
            self._places.append(self._place(problem))
            self._points.append(point)

    def nearest(self, problem: Problem, linear: LinearSolver) -> Point | None:
        """Among those that were found by this kind of linear solver, with or without a box."""
        kind = linear.nodes, linear.system.box is None
        kinds = ((x.mesh.nodes, x.interior is None) for x in self._points)
        fitting = [i for i, own in enumerate(kinds) if own == kind]
        if not fitting:
            return None
        gaps = torch.stack([self._places[i] for i in fitting]) - self._place(problem)
        gaps = gaps / gaps.abs().amax(0).clamp_min(1e-12)
        return self._points[fitting[int(gaps.square().sum(1).argmin())]]

    @staticmethod
    def _place(problem: Problem) -> Tensor:
        return torch.cat(
            [problem.eta[0], problem.kappa[0], *(x.flatten() for x in problem.constants.values())]
        )


def solve(
    problem: Problem,
    guess: tuple[Paths, Paths],
    accuracy: float,
    tolerance: float,
    most: int,
    neighbours: Neighbours | None = None,
    stretch: bool = True,
) -> tuple[Found | None, int]:
    """The equilibrium of one game from a guess of (u, mu), if `most` steps find it; and the steps.
    Without `stretch`, it gives up where the guess leads nowhere.

    The work is done on the CPU, since its many small solves would gain nothing on a GPU.
    """
    device, steps, allowed = problem.device, 0, allowed_error(accuracy, tolerance)
    with on_cpu():
        problem = problem.to("cpu")
        accuracy = accuracy if problem.model.traits.bang_bang else _KINK_SHARE * accuracy
        for linear in _linear_solvers(problem):
            corrector = Corrector(linear, accuracy, tolerance, min(most - steps, _MOST_STEPS))
            way = _Way(corrector, allowed)
            near = None if neighbours is None else neighbours.nearest(problem, linear)
            ended = None if near is None else way.finish(way.from_neighbour(near))
            if ended is None:
                u, mu = (paths.to("cpu") for paths in guess)
                ended = way.finish(way.from_guess(u, mu, stretch))
            steps += corrector.steps
            if ended is not None:
                if neighbours:
                    neighbours.add(problem, ended[1])
                return ended[0].to(device), steps
    return None, steps


def _linear_solvers(problem: Problem) -> Iterator[LinearSolver]:
    """Each with its system, in the order in which they are tried."""
    bang_bang = problem.model.traits.bang_bang
    d, pattern = problem.eta.shape[1], pattern_of(jumps_of(problem.model.game))
    if not bang_bang and d > _FEW_STATES and pattern.is_sparse:
        yield Sparse(System(problem, None), pattern)
    if not bang_bang and d <= _MOST_DENSE_STATES:
        yield Condensed(System(problem, None))
    most = _MOST_BANDED_STATES if bang_bang else _MOST_DENSE_STATES
    if d > most or (box := box_of(problem, bang_bang)) is None:
        return
    system = System(problem, box)
    if bang_bang and d > _FEW_STATES and (banded := Banded.of(system)):
        yield banded
    elif d <= _MOST_DENSE_STATES and box.size <= _MAX_CONTROLS:
        yield Condensed(system)


class _Way:
    """A start gives a point that is solved roughly, or None if it fails. `allowed` bounds the
    error of the whole solution."""

    def __init__(self, corrector: Corrector, allowed: float) -> None:
        self.corrector, self.system, self.allowed = corrector, corrector.system, allowed
        box = self.system.box
        self.barrier = None if box is None else BarrierPath(corrector, box)

    def from_guess(self, u: Paths, mu: Paths, stretch: bool) -> Point | None:
        linear = self.corrector.linear
        mesh = Mesh(first_mesh(self.system.problem).edges, linear.nodes).split(linear.first_cuts)
        start = self._started(Point(mesh, torch.cat([mu.at(mesh.t).clamp_min(0), u.at(mesh.t)])))
        point = self.corrector.resolved(start, ON_THE_WAY, _FIRST_CORRECTIONS)
        return point or (self._from_no_length(mesh) if stretch else None)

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
        found = _Way(corrector, self.allowed).without_box(replace(point, interior=None))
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
        found.blurred = _BLURRED < undecided <= _MIXED
        return found

    def _started(self, point: Point) -> Point:
        return point if self.barrier is None else self.barrier.start(point)

    def _from_no_length(self, mesh: Mesh) -> Point | None:
        problem, stride = self.system.problem, 0.5
        ends = torch.cat([problem.initial, problem.terminal(problem.initial)])
        point = self._started(Point(mesh, ends.repeat(1, 1, mesh.t.shape[1]), stretch=0.0))
        while point.stretch < 1:
            longer = replace(point, stretch=min(1.0, point.stretch + stride))
            if (found := self.corrector.resolved(longer, ON_THE_WAY)) is not None:
                point, stride = found, 2 * stride
            elif (stride := stride / 4) < _SHORTEST_STRIDE or self.corrector.is_spent:
                return None
        return point
