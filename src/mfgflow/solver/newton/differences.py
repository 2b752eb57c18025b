"""The Jacobian of the slopes at each node, from finite differences of the game.

Each copy of a point has some unknowns stepped, and all copies go through the game in one batch.
Unknowns on which no equation depends together share a copy, which is called their colour. Controls
in a box are then eliminated node by node, by the equations of `barrier`.

Source: Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices".
"""

from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.resources import AT_ONCE
from mfgflow.solver.newton.barrier import Interior
from mfgflow.solver.newton.linear import Jacobian, LinearSolver
from mfgflow.solver.newton.system import Point, System

_DIFFERENCE = 1e-7
"""The relative step of the finite differences lies near the root of the rounding error."""
_SMALL_MASS = 1e-4
"""A smaller mass is stepped as if it were this, or rounding errors would swamp the difference."""
_NEAR = 0.01
"""Derivatives serve points within this relative distance, where a step still gains two digits."""
_FLAT = 1e-7
"""A cost whose slope changes by less than this share of itself over the box is affine."""


@dataclass
class Colouring:
    """The unknowns are z and then the controls x, and each has an equation in the same place."""

    colour: Tensor
    """That of each unknown. The colours of z come before those of x."""
    seen: Tensor
    """The unknown of each colour on which an equation may depend, (equations, colours)."""

    @classmethod
    def dense(cls, unknowns: int) -> "Colouring":
        each = torch.arange(unknowns)
        return cls(each, each.expand(unknowns, -1))


@dataclass
class Block:
    """A part of the Jacobian: values (rows, colours, nodes), and their columns (rows, colours)."""

    values: Tensor
    columns: Tensor

    def times(self, y: Tensor) -> Tensor:
        return (self.values * y[self.columns]).sum(1)

    def absolute(self) -> "Block":
        return Block(self.values.abs(), self.columns)


@dataclass
class Derivatives:
    """The slopes F as (2 d, nodes), and their derivatives at each node."""

    slopes: Tensor
    by_z: Block
    by_control: Block
    """dF/dx. This and what follows are empty without a box."""
    switching: Tensor
    """The derivative of the pre-Hamiltonian in each control, (controls, nodes)."""
    switching_by_z: Block
    curvature: Tensor
    """The derivative of each control's switching function in that control."""

    def moved_mass(self) -> Tensor:
        """The most that each control does to the drift of any state, (controls, nodes)."""
        d = len(self.slopes) // 2
        values = self.by_control.values[:d].abs().flatten(0, 1)
        places = self.by_control.columns[:d].reshape(-1, 1).expand_as(values)
        return torch.zeros_like(self.switching).scatter_reduce_(0, places, values, "amax")


def differences(
    system: System, colouring: Colouring, t: Tensor, z: Tensor, x: Tensor
) -> Derivatives:
    """At the times t (1, nodes), from z (2 d, nodes) and the controls x, which may have no rows."""
    d, size, (colour, seen) = system.d, len(z), (colouring.colour, colouring.seen)
    steps = _DIFFERENCE * z.abs().clamp_min(_SMALL_MASS)
    # Under a given control, F is linear in u, and a large step has no error at all.
    steps[d:] = float(z[d:].abs().max().clamp_min(1)) * (1 if len(x) else _DIFFERENCE)
    steps = torch.cat([steps, _DIFFERENCE**0.5 * torch.where(x < 0.5, 1, -1).double()])
    both, each, count = torch.cat([z, x]), torch.arange(len(steps)), seen.shape[1] + 1
    nodes, parts = max(1, AT_ONCE // (count * max(system.problem.model.breadth, len(both)))), []
    for times, values, step in zip(*(y.split(nodes, -1) for y in (t, both, steps)), strict=True):
        copies = values[:, None].repeat(1, count, 1)
        copies[each, colour + 1] += step
        found = torch.cat(system.slopes(times, copies[:size], copies[size:] if len(x) else None))
        found[:, 1:].sub_(found[:, :1]).div_(step[seen])
        parts.append(found)
    found, of_z = torch.cat(parts, 2), int(colour[:size].max()) + 1
    values, changes = found[:, 0], found[:, 1:]
    curvature = changes[each[size:], colour[size:]]
    curvature = curvature * (curvature > _FLAT * values[size:].abs().amax()) if len(x) else x
    return Derivatives(
        slopes=values[:size],
        by_z=Block(changes[:size, :of_z], seen[:size, :of_z]),
        by_control=Block(changes[:size, of_z:], seen[:size, of_z:] - size),
        switching=values[size:],
        switching_by_z=Block(changes[size:, :of_z], seen[size:, :of_z]),
        curvature=curvature,
    )


class Direct(LinearSolver):
    """A solver that forms the Jacobian and eliminates."""

    nodes, first_cuts = 4, 4

    def __init__(self, system: System, colouring: Colouring) -> None:
        super().__init__(system)
        self.colouring = colouring
        self._last: tuple[Point, Derivatives] | None = None

    @abstractmethod
    def linearise(self, point: Point) -> "DirectJacobian": ...

    def derivatives(self, point: Point) -> Derivatives:
        """The last ones serve while the point has hardly moved, unless a control has kinks."""
        if self._last is not None and self._is_near(point, self._last[0]):
            slopes, switching = self.system.slopes_at(point)
            return replace(self._last[1], slopes=slopes[:, 0], switching=switching)
        z = point.z[:, 0]
        x = z[:0] if point.interior is None else point.interior.x
        self._last = point, differences(self.system, self.colouring, point.mesh.t, z, x)
        return self._last[1]

    def _is_near(self, point: Point, last: Point) -> bool:
        is_alike = last.mesh is point.mesh and last.stretch == point.stretch
        if not is_alike or point.interior is None or self.system.growing_until is not None:
            return False
        mu, u = last.z.chunk(2)
        sizes = mu.abs().clamp_min(_SMALL_MASS), (u - u.mean(0)).abs().max().expand_as(u)
        return bool(((point.z - last.z).abs() < _NEAR * torch.cat(sizes)).all())


class DirectJacobian(Jacobian):
    """With a box, the defect is that after the controls' own Newton step."""

    def __init__(self, system: System, point: Point, derivatives: Derivatives) -> None:
        self.system, self.point, self.derivatives = system, point, derivatives
        slopes = derivatives.slopes
        if point.interior is not None:
            self._gradient, self.inverse_curvature = point.interior.linearised(
                derivatives.switching, derivatives.curvature
            )
            slopes = slopes - derivatives.by_control.times(self.inverse_curvature * self._gradient)
        self.defect = system.defect(point, slopes[:, None])

    @abstractmethod
    def solve(self, defect: Tensor, accuracy: float = 0.0) -> tuple[Tensor, float]: ...

    def norm(self, defect: Tensor) -> float:
        return float((defect / self.system.scale_at_nodes(self.point)).norm())

    def moved_controls(self, move: Tensor) -> tuple[Interior, Tensor]:
        """The controls after this move of z. Also gives the change of the slopes (2 d, nodes) that
        is lost because a control had to be held back from its bound."""
        assert self.point.interior is not None
        change = self.derivatives.switching_by_z.times(move[:, 0])
        step = -self.inverse_curvature * (self._gradient + change)
        interior, held = self.point.interior.moved(step)
        return interior, self.derivatives.by_control.absolute().times(held)

    def terminal_by_mu(self) -> Tensor:
        d = self.system.d
        final = self.point.mesh.final(self.point.z[:d, 0]).clamp_min(0)
        steps = _DIFFERENCE * final[:, 0].clamp_min(_SMALL_MASS)
        copies = final + torch.nn.functional.pad(steps.diag(), (1, 0))
        games = self.system.problem[torch.zeros(d + 1, dtype=torch.long)]
        costs = games.terminal(copies[..., None])[..., 0]
        return (costs[:, 1:] - costs[:, :1]) / steps
