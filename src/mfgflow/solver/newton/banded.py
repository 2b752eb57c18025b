"""A Newton step for a bang-bang game whose states act on their neighbours only.

The states are put in an order in which each jump is short. The equations of an element are then
block tridiagonal, and one elimination gives what leaves the element for each unit that enters it:

    mu_out = A mu_in + B u_in + a,        u_out = C mu_in + D u_in + c.

A Riccati sweep from T keeps the relation u = P mu + p at each edge, and a sweep from 0 then gives
all inflows. Only those sweeps are dense, and they take d^3 on an element, and not (2 d nodes)^3.

Source: Ascher, Mattheij and Russell, "Numerical Solution of Boundary Value Problems for Ordinary
Differential Equations", on the Riccati method.
"""

import torch
from torch import Tensor

from mfgflow.games.base import jumps_of
from mfgflow.model.minimiser import ranks
from mfgflow.model.probes import probes, spread
from mfgflow.resources import AT_ONCE
from mfgflow.solver.newton.differences import Colouring, Direct, DirectJacobian, differences
from mfgflow.solver.newton.system import Point, System

_WIDEST = 0.125
"""Jumps that reach further than this share of the states leave too little to gain."""
_STEP, _MISMATCH = 1e-6, 1e-2
"""The Jacobian is tried along a step of the first size, and must hold to the second share."""


class Banded(Direct):
    name = "banded solves"

    def __init__(self, system: System, colouring: Colouring, place: Tensor) -> None:
        super().__init__(system, colouring)
        self.place = place
        """The position of each state in the order."""

    @classmethod
    def of(cls, system: System) -> "Banded | None":
        """None if the jumps are too long, or if a state depends on others than its neighbours."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        problem, box = system.problem, system.box
        graph = jumps_of(problem.model.game).graph()
        source, target = graph.nonzero()
        place = reverse_cuthill_mckee(graph + graph.T).argsort()
        reach = int(abs(place[source] - place[target]).max())
        if reach > _WIDEST * system.d or box is None or (owner := box.owners(problem)) is None:
            return None
        place = torch.from_numpy(place)
        colouring = _colouring(place, owner, reach)
        return cls(system, colouring, place) if _is_local(system, colouring) else None

    def linearise(self, point: Point) -> "BandedJacobian":
        return BandedJacobian(self, point)


def _colouring(place: Tensor, owner: Tensor, reach: int) -> Colouring:
    """Unknowns of one kind share a colour if no state is within the reach of both. The kinds are
    mu, u, each state's first control, its second, and so on."""
    d, period = len(place), 2 * reach + 1
    kind = torch.cat([torch.arange(2 * d) // d, 2 + ranks(owner)])
    place, kinds = torch.cat([place, place, place[owner]]), torch.arange(int(kind.max()) + 1)
    # Where a kind has no unknown the derivative is zero, and any of that side stands in for it.
    table = (2 * d * (kinds > 1))[:, None].repeat(1, d + 2 * reach)
    table[kind, place + reach] = torch.arange(len(kind))
    nearest = place[:, None] + (torch.arange(period) - place[:, None] + reach) % period
    return Colouring(kind * period + place % period, table[:, nearest].movedim(0, 1).flatten(1))


def _is_local(system: System, colouring: Colouring) -> bool:
    """Whether the coloured Jacobian foretells what a small move of mu does at the probes."""
    assert system.box is not None
    u, mu, t = probes(system.problem.model.game).for_games(1, stride=7)
    z, t = torch.cat([mu.lerp(mu.mean(0), 0.5), u])[:, 0], t - system.problem.start
    x = spread(z.new_empty(system.box.size, z.shape[1]))
    found, move = differences(system, colouring, t, z, x), _STEP * spread(z) * z
    move[system.d :] = 0
    change = system.slopes(t, (z + move)[:, None], x[:, None])[0][:, 0] - found.slopes
    gap = (change - found.by_z.times(move)).abs().amax(0)
    return bool((gap <= _MISMATCH * change.abs().amax(0) + 1e-12).all())


class BandedJacobian(DirectJacobian):
    """Within an element the unknowns go by state, then mu before u, and then by node."""

    def __init__(self, solver: Banded, point: Point) -> None:
        super().__init__(solver.system, point, solver.derivatives(point))
        rows, columns, self._values = self._entries()
        position = torch.cat([2 * solver.place, 2 * solver.place + 1])
        self._rows, self._columns = position[rows], position[columns]
        reach = int((self._rows // 2 - self._columns // 2).abs().max())
        self._width = 2 * max(reach, 1)
        self._blocks = -(-len(position) // self._width)
        self._place = position // self._width, slice(None), position % self._width
        inflows = [point.mesh.direction(backward).inflow for backward in (False, True)]
        self._inflow = torch.stack(inflows).repeat_interleave(solver.system.d, 0)

    def solve(self, defect: Tensor, accuracy: float = 0.0) -> tuple[Tensor, float]:
        mesh, d = self.point.mesh, self.system.d
        sources = mesh.by_element(defect[:, 0])
        size = max(1, AT_ONCE // (mesh.nodes * (2 * d) ** 2))
        parts = torch.arange(sources.shape[1]).split(size)
        relation, steps = torch.nn.functional.pad(self.terminal_by_mu(), (1, 0)), []
        for part in reversed(parts):
            for outflow in reversed(self._outflows(part, sources).unbind(1)):
                step, relation = _riccati_step(outflow, relation)
                steps.append(step)
        mu, inflows = defect.new_zeros(d), []
        for step in reversed(steps):
            mu_out, u_in = (step[:, 0] + step[:, 1:] @ mu).chunk(2)
            inflows.append(torch.cat([mu, u_in]))
            mu = mu_out
        sources = sources + torch.stack(inflows, 1)[..., None] * self._inflow[:, None]
        moves = [self._solved(x, self._sides(x, sources, 1))[self._place] for x in parts]
        return torch.cat(moves, 1).view_as(defect), 0.0

    def _outflows(self, elements: Tensor, sources: Tensor) -> Tensor:
        """[a A B; c C D] of each of these elements, (2 d, elements, 1 + 2 d)."""
        mesh, size = self.point.mesh, len(sources)
        sides = self._sides(elements, sources, 1 + size)
        sides[*self._place, :, 1 + torch.arange(size)] = self._inflow[:, None]
        leaving = [mesh.direction(backward).at_outflow[None] for backward in (False, True)]
        leaving_block = torch.block_diag(*leaving * (self._width // 2))
        return (leaving_block @ self._solved(elements, sides).flatten(2, 3))[self._place]

    def _sides(self, elements: Tensor, sources: Tensor, count: int) -> Tensor:
        """So many right-hand sides (blocks, elements, width, nodes, count), of which the first has
        the sources."""
        sides = sources.new_zeros(self._blocks, len(elements), self._width, sources.shape[2], count)
        sides[*self._place, :, 0] = sources[:, elements]
        return sides

    def _entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, the columns and the values (entries, nodes) of dF/dz, with what z does through
        the controls. Entries in the same place add up."""
        by_z, by_control = self.derivatives.by_z, self.derivatives.by_control
        switching = self.derivatives.switching_by_z
        direct = by_z.values.any(2).nonzero(as_tuple=True)
        acting = by_control.values.any(2).nonzero(as_tuple=True)
        controls = by_control.columns[acting]
        effect = by_control.values[acting] * self.inverse_curvature[controls]
        pair, colour = switching.values.any(2)[controls].nonzero(as_tuple=True)
        moving = controls[pair], colour
        return (
            torch.cat([direct[0], acting[0][pair]]),
            torch.cat([by_z.columns[direct], switching.columns[moving]]),
            torch.cat([by_z.values[direct], -effect[pair] * switching.values[moving]]),
        )

    def _solved(self, elements: Tensor, sides: Tensor) -> Tensor:
        """Thomas' elimination, which overwrites the sides."""
        y, gains = sides.flatten(2, 3), list[Tensor]()
        for k, row in enumerate(self._matrix(elements)):
            lower, diagonal, upper = row.chunk(3, 2)
            if k:
                diagonal = diagonal - lower @ gains[-1]
                y[k].baddbmm_(lower, y[k - 1], alpha=-1)
            inverse = torch.linalg.inv_ex(diagonal).inverse
            y[k] = inverse @ y[k]
            gains.append(inverse @ upper)
        for k in reversed(range(len(y) - 1)):
            y[k].baddbmm_(gains[k], y[k + 1], alpha=-1)
        return sides

    def _matrix(self, elements: Tensor) -> Tensor:
        """Each block's rows, with the columns of the block before it, its own and the next."""
        mesh, width, blocks = self.point.mesh, self._width, self._blocks
        values = mesh.by_element(self._values)[:, elements] * self.point.lengths[elements, None]
        slopes = values.new_zeros(blocks * width * 3 * width, *values.shape[1:])
        columns = self._columns - (self._rows // width - 1) * width
        slopes.index_add_(0, self._rows * 3 * width + columns, values)
        slopes = slopes.view(blocks, width, 3 * width, len(elements), -1).movedim(3, 1)
        matrix = torch.diag_embed(-slopes, dim1=3, dim2=5).flatten(4).flatten(2, 3)
        ways = [mesh.direction(backward).matrix.T for backward in (False, True)]
        matrix.chunk(3, 3)[1].add_(torch.block_diag(*ways * (width // 2)))
        return matrix


def _riccati_step(outflow: Tensor, relation: Tensor) -> tuple[Tensor, Tensor]:
    """From [a A B; c C D] of an element and [p P] at its end: mu_out and u_in as such functions of
    mu_in, and [p P] at its start."""
    d = len(relation)
    (known, by_u), (u_known, u_by_u) = (rows.split([d + 1, d], 1) for rows in outflow.chunk(2))
    through = by_u @ relation
    known = torch.cat([known[:, :1] + through[:, :1], known[:, 1:]], 1)
    mu_out = torch.linalg.solve_ex(torch.eye(d, dtype=known.dtype) - through[:, 1:], known).result
    u_in = relation[:, 1:] @ mu_out
    u_in[:, 0] += relation[:, 0]
    return torch.cat([mu_out, u_in]), u_known + u_by_u @ u_in
