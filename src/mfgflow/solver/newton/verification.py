"""The error of a whole solution, by solving again on a mesh whose elements are all halved.

An element's own error says little where the game amplifies it. The difference between the two
solutions does: it is about the error of the coarser one, and bounds that of the finer one, which is
kept. That goes on until the difference is small enough.

Source: Ascher, Christiansen and Russell, "COLSYS: collocation software for boundary value ODEs".
"""

import math
from collections.abc import Callable

import torch

from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.refinement import most_elements

_MOST_HALVINGS = 3
_MARGIN = 0.9
"""The rest of the allowed error is left for what Newton's steps leave unsolved."""
_COMPARED = (-1.0, -0.6, 0.0, 0.6)
"""The two solutions are compared at these points of each finer element."""


def verified(
    system: System, point: Point, solve_on: Callable[[Mesh], Point | None], allowed: float
) -> tuple[Point, float]:
    """The finest solution and its estimated error, which is infinite if no finer one was found.
    `solve_on` solves on a finer mesh, from the last solution."""
    error, most = math.inf, most_elements(system.problem)
    for _ in range(_MOST_HALVINGS):
        if len(point.lengths) > most or (finer := solve_on(point.mesh.split(2))) is None:
            break
        t = finer.mesh.times_at(finer.z.new_tensor(_COMPARED))
        coarse, fine = (torch.cat([y.at(t) for y in system.paths(x)]) for x in (point, finer))
        point, gaps = finer, (fine - coarse).abs().amax((1, 2))
        error = float(gaps.max())
        if (gaps <= _MARGIN * allowed * system.scale(point)[:, -1].clamp_min(1)).all():
            break
    return point, error
