"""Newton's steps from a point that lies near a solution, on a mesh that is refined as needed.

A step is halved until it lowers the defect. With a barrier it is taken whole, since the barrier
holds each control back by itself. The steps end when the next would be within the tolerance.

Source: Deuflhard, "Newton Methods for Nonlinear Problems", on damped and inexact Newton methods.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.solver.newton.differences import Direct
from mfgflow.solver.newton.linear import Jacobian, LinearSolver
from mfgflow.solver.newton.system import Point
from mfgflow.solver.status import report
from mfgflow.solver.time.refinement import most_elements

ON_THE_WAY = 1e-3
"""Games that only lead to the true one are solved to this accuracy."""
CORRECTIONS = 12
"""After so many steps, a shorter stride of the continuation is the better bet."""
_MOST_CUTS = 4
"""A bad element is cut into at most so many at once."""
_SHORTEST_SHARE = 0.02
"""If less than this share of a step is of use, the start is too far off. Continuation is then
cheaper than creeping on."""
_FORCING = 1e-3, 0.05
"""An iterative linear solve is as accurate as the last step was long, within these bounds."""
_USELESS = 0.5
"""A linear solve that leaves this share of the defect has failed, however short its move is."""


class _Step(NamedTuple):
    point: Point
    """Where it leads."""
    size: float
    left: float
    """About how long the next step would be."""


class Corrector:
    """Each method gives a solved point, or None if it fails. `steps` counts towards `most`."""

    def __init__(self, linear: LinearSolver, accuracy: float, tolerance: float, most: int) -> None:
        self.system, self.linear = linear.system, linear
        self.accuracy, self.tolerance, self.most, self.steps = accuracy, tolerance, most, 0

    @property
    def is_spent(self) -> bool:
        return self.steps >= self.most

    def resolved(self, point: Point, accuracy: float, most: int = CORRECTIONS) -> Point | None:
        """Solved on a mesh that is refined until it has this accuracy."""
        tolerance = self._tolerance_for(accuracy)
        while (found := self.corrected(point, tolerance, most)) is not None:
            self.system.note_growing_masses(found)
            excess = self.system.errors(found, self.linear.decay_rates(found)) / accuracy
            if excess.max() <= 1:
                return found
            pieces = torch.where(excess > 1, excess.sqrt().ceil().clamp(2, _MOST_CUTS), 1).long()
            if pieces.sum() > most_elements(self.system.problem):
                break
            point = self.system.moved_to(found, found.mesh.split(pieces))
        return None

    def corrected(self, point: Point, tolerance: float, most: int = CORRECTIONS) -> Point | None:
        """Solved on its own mesh."""
        size = math.inf
        for _ in range(min(most, self.most - self.steps)):
            self.steps += 1
            if (step := self._step(*self.system.with_empty_states(point), size, tolerance)) is None:
                break
            point, size, left = step
            report("Newton", left)
            if left <= tolerance:
                return point
        return None

    def _tolerance_for(self, accuracy: float) -> float:
        return self.tolerance if accuracy <= self.accuracy else accuracy

    def _step(self, point: Point, empty: Tensor, before: float, tolerance: float) -> _Step | None:
        """`before` is the size of the last step, and the masses at the `empty` nodes stay zero."""
        jacobian = self.linear.linearise(point)
        move, unsolved = jacobian.solve(jacobian.defect, _forcing(before, tolerance))
        move[: self.system.d].masked_fill_(empty, 0)
        left = size = float((move / self.system.scale_at_nodes(point)).abs().max())
        if not (math.isfinite(size) and unsolved < _USELESS):
            return None
        if not (share := 1.0 if size <= tolerance else self._line_search(point, move, jacobian)):
            return None
        if share == 1 and size < ON_THE_WAY:
            left *= min(1, max(3 * unsolved, 3 * _FORCING[0], size / before))
        return _Step(replace(point, z=point.z + share * move), size, left)

    def _line_search(self, point: Point, move: Tensor, jacobian: Jacobian) -> float:
        """The largest of the halved shares of a step that lowers the defect, or else zero."""
        share, before = 1.0, jacobian.norm(jacobian.defect)
        while share >= _SHORTEST_SHARE:
            trial = replace(point, z=point.z + share * move)
            if jacobian.norm(self.system.defect(trial)) < before:
                return share
            share /= 2
        return 0.0


class BarrierCorrector(Corrector):
    """The controls are unknowns too. Only a direct solver can eliminate them node by node."""

    linear: Direct

    def _tolerance_for(self, accuracy: float) -> float:
        return accuracy

    def _step(self, point: Point, empty: Tensor, before: float, tolerance: float) -> _Step | None:
        jacobian, scale = self.linear.linearise(point), self.system.scale_at_nodes(point)
        move = jacobian.solve(jacobian.defect)[0]
        move[: self.system.d].masked_fill_(empty, 0)
        if not math.isfinite(size := float((move / scale).abs().max())):
            return None
        interior, lost = jacobian.moved_controls(move)
        size = max(size, float(point.integral(lost / scale[:, 0]).max()))
        return _Step(replace(point, z=point.z + move, interior=interior), size, size)


def _forcing(last_step: float, tolerance: float) -> float:
    """A first step towards a tight tolerance starts near the solution, and may be the only one."""
    wanted = last_step if last_step < math.inf or tolerance >= ON_THE_WAY else 0
    return min(max(wanted, _FORCING[0]), _FORCING[1])
