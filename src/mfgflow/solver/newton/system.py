"""The discrete equations of one game, for u and mu together.

The unknowns z are mu and then u, as (2 d, 1, nodes). With their slopes F = (dmu/dt, -du/dt), each
element of length h has the defect

    R(z) = h F(z) - z D + (its inflow) v,

where D and v are those of `time.elements`, forward for mu and backward for u. The terminal cost
makes the inflow of u at T from the outflow of mu.

The elements have fewer nodes than Picard iteration's. Newton's games have kinks, layers and
switches, which call for many small elements, and a dense element costs the cube of its nodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.games.base import jumps_of
from mfgflow.model.problem import Problem
from mfgflow.solver.equations import Equations, Slopes, equations_of
from mfgflow.solver.newton.barrier import Interior
from mfgflow.solver.newton.box import Box
from mfgflow.solver.time import small_masses
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import LARGE_U
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import JUMP_WEIGHT

_TRACE = 1e-30


@dataclass
class Point:
    """An iterate. `stretch` multiplies the horizon, so that a shorter game can lead to this one."""

    mesh: Mesh
    z: Tensor
    interior: Interior | None = None
    """The controls and their multipliers, if those are unknowns too."""
    stretch: float = 1.0

    @cached_property
    def lengths(self) -> Tensor:
        """Those of the stretched elements, (elements,)."""
        return self.stretch * self.mesh.lengths[0]

    def integral(self, values: Tensor) -> Tensor:
        """Of (rows, nodes) over the stretched horizon."""
        return self.stretch * self.mesh.integral(values[:, None])[:, 0]


class System:
    """One game, on the CPU. With a `box`, the controls are unknowns too."""

    def __init__(self, problem: Problem, box: Box | None) -> None:
        self.problem, self.box, self.d = problem, box, problem.eta.shape[1]
        self.growing_until: Tensor | None = None
        """Until when (d, 1) a state's mass needs relative accuracy; see `small_masses`."""
        self._equations: tuple[Tensor, Equations] | None = None

    def equations(self, t: Tensor) -> Equations:
        """The same object serves while the times stay, so that it can start from its last q."""
        if self._equations is None or not self._equations[0].equal(t):
            self._equations = t, equations_of(self.problem, t)
        return self._equations[1]

    def slopes(self, t: Tensor, z: Tensor, x: Tensor | None) -> tuple[Tensor, Tensor]:
        """F and the switching function, from z (2 d, copies, nodes) and the controls x likewise."""
        slopes, switching = self._slopes(t, z, x)
        return torch.cat([slopes.flow, slopes.value]), switching

    def slopes_at(self, point: Point) -> tuple[Tensor, Tensor]:
        """F (2 d, 1, nodes), and the switching function (controls, nodes)."""
        x = None if point.interior is None else point.interior.x[:, None]
        slopes, switching = self.slopes(point.mesh.t, point.z, x)
        return slopes, switching[:, 0]

    def defect(self, point: Point, slopes: Tensor | None = None) -> Tensor:
        """R(z), from the slopes at the point if those are at hand."""
        slopes = self.slopes_at(point)[0] if slopes is None else slopes
        parts = point.z.chunk(2), self._starts(point), (point.stretch * slopes).chunk(2)
        return torch.cat([*map(point.mesh.defect, *parts, (False, True))])

    def scale(self, point: Point) -> Tensor:
        """What errors in z count against, (2 d, elements)."""
        (mu, u), mesh = point.z.chunk(2), point.mesh
        scale = mu.new_ones(2 * self.d, len(point.lengths))
        scale[self.d :] = (u.abs().max() / LARGE_U).clamp_min(1)
        if self.growing_until is not None:
            scale[: self.d] = small_masses.mass_scale(mesh, mu, self.growing_until)[:, 0]
        return scale

    def scale_at_nodes(self, point: Point) -> Tensor:
        """The same in the shape of z."""
        return self.scale(point).repeat_interleave(point.mesh.nodes, 1)[:, None]

    def errors(self, point: Point, decay: Tensor | float = 0.0) -> Tensor:
        """An estimate (elements,) of the error that each element adds.

        Beside the jump of z it takes that of the slopes across each edge. That shows a switch
        between the edge and the nearest node, which neither element sees. Where a wrong slope dies
        out at a `decay` rate (2 d, elements), it acts for less long.
        """
        slopes = point.mesh.by_element(self.slopes_at(point)[0][:, 0])
        forward = point.mesh.element.forward
        across = (slopes[:, 1:] @ forward.at_inflow - slopes[:, :-1] @ forward.at_outflow).abs()
        across = torch.nn.functional.pad(across, (1, 1))
        blind = float(point.mesh.element.nodes[0] + 1) / 2 * point.lengths
        hidden = blind / (1 + blind * decay) * torch.maximum(across[:, 1:], across[:, :-1])
        jumps = JUMP_WEIGHT * torch.cat(self._jumps(point))[:, 0].abs()
        return (torch.maximum(jumps, hidden) / self.scale(point)).amax(0)

    def paths(self, point: Point) -> tuple[Paths, Paths]:
        """mu and u as continuous paths."""
        mu, u = map(point.mesh.reconstructed, point.z.chunk(2), self._jumps(point), (False, True))
        return mu, u

    def moved_to(self, point: Point, mesh: Mesh) -> Point:
        """The point on another mesh."""
        z = torch.cat([paths.at(mesh.t) for paths in self.paths(point)])
        interior = point.interior and point.interior.moved_to(point.mesh.t, mesh.t)
        return Point(mesh, z, interior, point.stretch)

    def note_growing_masses(self, point: Point) -> None:
        """Add the tiny masses that grow at this point to those that are known."""
        if self.problem.model.traits.interacts:
            mu, u = point.z.chunk(2)
            if (found := small_masses.growing_until(self.problem, point.mesh, u, mu)) is not None:
                known = self.growing_until
                self.growing_until = found if known is None else found.maximum(known)

    def with_empty_states(self, point: Point) -> tuple[Point, Tensor]:
        """A state that starts empty stays exactly so until mass can reach it, whatever the rounding
        of a step left in it. Also gives the nodes (d, 1, nodes) at which that holds."""
        (mu, u), mesh = point.z.chunk(2), point.mesh
        empty = (self.problem.initial == 0).expand_as(mu)
        x = None if point.interior is None else point.interior.x[:, None]
        while empty.any():
            # A rate may be positive only once some other state has mass, which is given a trace.
            traced = torch.cat([mu.clamp_min(_TRACE).masked_fill(empty, 0), u])
            rates = self._slopes(mesh.t, traced, x)[0].rates.expand(-1, *u.shape[1:])
            is_open, filled = (mesh.by_element(y)[:, 0].any(2) for y in (rates != 0, ~empty))
            reached = small_masses.reached(jumps_of(self.problem.model.game), is_open, filled)
            if reached.equal(filled):
                return replace(point, z=torch.cat([mu.masked_fill(empty, 0), u])), empty
            empty = ~reached.repeat_interleave(mesh.nodes, 1)[:, None]
        return point, empty

    def _slopes(self, t: Tensor, z: Tensor, x: Tensor | None) -> tuple[Slopes, Tensor]:
        (mu, u), equations = z.chunk(2), self.equations(t)
        if self.box is None or x is None:
            return equations.slopes(u, mu, mu.clamp_min(0)), z[:0]
        return self.box.slopes(equations, x, u, mu)

    def _starts(self, point: Point) -> tuple[Tensor, Tensor]:
        final = point.mesh.final(point.z[: self.d]).clamp_min(0)
        return self.problem.initial, self.problem.terminal(final)

    def _jumps(self, point: Point) -> list[Tensor]:
        return [*map(point.mesh.jumps, point.z.chunk(2), self._starts(point), (False, True))]
