"""A Newton step by static condensation, for a game with a few states.

The Jacobian of the slopes at each node is dense. Each element is solved for its own unknowns, given
what flows into it. That leaves a banded system for the 2 d values at each edge. The work is of the
order of (2 d nodes)^3 on each element.

Source: Ascher, Mattheij and Russell, "Numerical Solution of Boundary Value Problems for Ordinary
Differential Equations", on the condensation of parameters.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mfgflow.resources import AT_ONCE
from mfgflow.solver.newton.differences import Colouring, Derivatives, Direct, DirectJacobian
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.time.elements import Direction

_MOST_CONTROLS = 200
"""Each control of a box costs one more evaluation of the game."""


class Condensed(Direct):
    name = "dense solves"

    def __init__(self, system: System) -> None:
        controls = 0 if system.box is None else system.box.size
        super().__init__(system, Colouring.dense(2 * system.d + controls))

    @classmethod
    def of(cls, system: System) -> "Condensed | None":
        """None if the system has too many controls."""
        return None if system.box is not None and system.box.size > _MOST_CONTROLS else cls(system)

    def linearise(self, point: Point) -> "CondensedJacobian":
        return CondensedJacobian(self.system, point, self.derivatives(point))


class CondensedJacobian(DirectJacobian):
    """It is solved in units of the system's scale, or a tiny mass would be lost in the rounding of
    the rest."""

    def __init__(self, system: System, point: Point, derivatives: Derivatives) -> None:
        super().__init__(system, point, derivatives)
        self._by_z = derivatives.by_z.values.permute(2, 0, 1)
        if point.interior is not None:
            effect = derivatives.by_control.values * self.inverse_curvature
            pair = effect, derivatives.switching_by_z.values
            self._by_z = self._by_z.baddbmm(
                *(x.permute(2, 0, 1).contiguous() for x in pair), alpha=-1
            )

    def solve(self, defect: Tensor, accuracy: float = 0.0) -> tuple[Tensor, float]:
        scale = self.system.scale(self.point).T
        responses = self._responses(self.point.mesh.by_element(defect[:, 0]), scale)
        inflows = self._inflows(responses, scale)
        move = (responses[..., :1] + responses[..., 1:] @ inflows).view(*scale.shape, -1)
        return (move * scale[..., None]).transpose(0, 1).flatten(1)[:, None], 0.0

    def _responses(self, defect: Tensor, scale: Tensor) -> Tensor:
        """Each element's move for its defect, and for a unit of each of its inflows:
        (elements, 2 d nodes, 1 + 2 d)."""
        point, size, nodes = self.point, scale.shape[1], self.point.mesh.nodes
        derivative = self._for_each_unknown(lambda way: way.matrix.T)
        inflow = self._for_each_unknown(lambda way: way.inflow[:, None])
        factors = point.lengths[:, None, None] * scale[:, None] / scale[..., None]
        by_z = self._by_z.unflatten(0, (-1, nodes)) * factors[:, None]
        sources = (defect.transpose(0, 1) / scale[..., None]).flatten(1)[..., None]
        responses, block = [], max(1, AT_ONCE // derivative.numel())
        for part, source in zip(by_z.split(block), sources.split(block), strict=True):
            matrix = derivative.repeat(len(part), 1, 1)
            matrix.view(-1, size, nodes, size, nodes).diagonal(0, 2, 4).sub_(part.movedim(1, -1))
            sides = torch.cat([source, inflow.expand(len(part), -1, -1)], 2)
            responses.append(torch.linalg.solve_ex(matrix, sides).result)
        return torch.cat(responses)

    def _inflows(self, responses: Tensor, scale: Tensor) -> Tensor:
        """The move of what flows into each element, (elements, 2 d, 1).

        What leaves an element enters the next one for mu, and the one before for u. At T, mu enters
        u through the terminal cost.
        """
        from scipy.linalg import solve_banded

        d, (elements, size) = self.system.d, scale.shape
        leaving = self._for_each_unknown(lambda way: way.at_outflow) @ responses * scale[..., None]
        entering = torch.zeros_like(leaving)
        entering[1:, :d], entering[:-1, d:] = leaving[:-1, :d], leaving[1:, d:]
        entering[-1, d:] = self.terminal_by_mu() @ leaving[-1, :d]
        entering /= scale[..., None]
        own = np.arange(elements)[:, None]
        origin = (own + np.repeat([-1, 1], d)).clip(0, elements - 1)
        rows = (own * size + np.arange(size))[..., None]
        columns, width = origin[..., None] * size + np.arange(size), 3 * d
        band = np.zeros((2 * width + 1, elements * size))
        band[width + rows - columns, columns] = -entering[..., 1:].numpy()
        band[width] += 1
        sources = entering[..., 0].flatten().numpy()
        try:
            found = solve_banded((width, width), band, sources, check_finite=False)
        except np.linalg.LinAlgError:
            found = np.full_like(sources, np.nan)
        return torch.from_numpy(found).view(elements, size, 1)

    def _for_each_unknown(self, block: Callable[[Direction], Tensor]) -> Tensor:
        """A block-diagonal matrix of forward blocks for mu, and of backward ones for u."""
        ways = (self.point.mesh.direction(backward) for backward in (False, True))
        return torch.block_diag(*(block(way) for way in ways for _ in range(self.system.d)))
