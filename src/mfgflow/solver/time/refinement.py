"""Choosing the mesh: a first one, an estimate of each element's error, and where to cut.

An element of length h adds about

    JUMP_WEIGHT |the jump at its inflow| + _DEFECT_WEIGHT h |F - the polynomial through F|

to the error, where the slope F is taken between the nodes. The first term is what the continuous
path corrects, and rules where the solution is smooth. The second shows a switch or a kink.
"""

import math
from functools import cache

import torch
from torch import Tensor

from mfgflow.games.controls import is_continuous
from mfgflow.model.breaks import SAME_TIME, Cuts, distance_to, side_by_side
from mfgflow.model.problem import Problem
from mfgflow.model.snapshot import Snapshot
from mfgflow.model.traits import Traits
from mfgflow.resources import AT_ONCE, IN_CACHE, running_sum
from mfgflow.solver.equations import equations_of
from mfgflow.solver.time.elements import NODES, element, polynomials
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import Paths

MAX_ELEMENTS = 2000
"""A mesh may have so many, and one more for each declared break."""
JUMP_WEIGHT = 0.3
"""The error within an element, as a share of the jump that its continuous path closes."""
_DEFECT_WEIGHT = 0.2
"""The share of an element over which its largest defect is taken to act."""
_FIRST_ELEMENT = 5.1
"""In units of the fastest decay time: the most over which an element resolves that decay."""
_GROWTH = 3.0
"""From one element to the next, away from an end. The layer has decayed enough to allow it."""
_RATE_TIMES = (0.01, 0.25, 0.5, 0.75, 0.99)
"""The shares of the horizon at which the rates of a game that depends on time are tried."""
_BETWEEN_NODES = (-1.0, -0.95, -0.68, 0.0, 0.68, 0.95, 1.0)
"""Where in [-1, 1] the defect is taken: the ends, and the middles of some gaps between nodes."""
_INSIDE = tuple(0.9 * (2 * k / (3 * NODES - 1) - 1) for k in range(3 * NODES))
"""Where a control can jump, these equally spaced points are tried instead."""
_NEAR_EDGES = tuple(side * (1 - 0.1 / 4**k) for k in range(1, 9) for side in (-1, 1))
"""So are these, each four times nearer to an edge. A tie at T or a break can start an interval of
the control that is as short as one likes, and at the edge itself the tie hides it."""
_SLIVER = 0.985
"""A cut beyond this point of [-1, 1] lies outside the outermost node."""
_RESOLVED = 1e-7
"""The size of the last Legendre coefficients below which an element's polynomial is exact."""
_INSET = 1e-7
"""The zoom keeps this far from the edges, where a tie or a known switch would draw it."""
_ZOOM_POINTS = 17
"""Each zoom keeps two of their sixteen gaps."""
_ZOOMS, _ROUGHNESS_ZOOMS = 9, 4
"""Nine zooms find a point to 1e-8. Four tell a switch or a kink from a smooth bend, and are
enough for an edge that will follow its switch."""


@torch.no_grad()
def decay_rate(game: Snapshot, u: Tensor, mu: Tensor, least_share: float = 1.0) -> Tensor:
    """How fast disturbances die out, (games, times).

    The mean of the generator's non-zero eigenvalues, but no less than this share of the largest
    exit rate, which keeps the relaxation stable.
    """
    exits = game.exit_rates(u, mu)
    return torch.maximum(exits.sum(0) / (len(exits) - 1), exits.amax(0).mul_(least_share))


def first_rates(problem: Problem) -> Tensor:
    """How fast the boundary layers of each game decay, (games,)."""
    initial = problem.initial
    t = problem.horizon * initial.new_tensor([_RATE_TIMES]) if problem.timed else initial[0, :1]
    u, mu = (y.expand(-1, -1, t.shape[1]) for y in (problem.terminal(initial), initial))
    rates = decay_rate(problem.at(t), u, mu).nan_to_num(0, 0).amax(1, keepdim=True)
    return (rates if problem.discount is None else rates + problem.discount).detach()[:, 0]


def first_mesh(problem: Problem, slack: float = 0.0) -> Mesh:
    """It is graded towards the boundary layers at both ends, and cut where the game changes
    abruptly. An edge gives way to a break within the share `slack` of the shortest element."""
    initial, horizon = problem.initial, problem.horizon
    rate = max(float(first_rates(problem).median()), problem.model.traits.switched_rate)
    span = max(rate * horizon / _FIRST_ELEMENT, 2)
    count = 2
    while sum(lengths := [_GROWTH ** min(e, count - 1 - e) for e in range(count)]) < span:
        count += 1
    edges = running_sum(initial.new_tensor([0, *lengths]), 0)
    edges = (edges / edges[-1] * horizon)[None]
    return Mesh(_with_cuts(edges, problem.cuts, slack) if problem.timed else edges)


def _with_cuts(edges: Tensor, cuts: Cuts, slack: float) -> Tensor:
    horizon, breaks, graded = edges[0, -1], cuts.breaks, edges[:, 1:-1]
    if slack:
        graded = torch.where(distance_to(graded, breaks) < slack * edges[0, 1], 0, graded)
    near, others = SAME_TIME * horizon, side_by_side(graded, cuts.bends)
    others = torch.where(distance_to(others, breaks) < near, 0, others)
    inner = side_by_side(others, breaks).sort().values
    distinct = (inner.diff(prepend=0 * inner[:, :1]) > near) & (inner < horizon - near)
    inner = torch.where(distinct, inner, horizon).sort().values[:, : int(distinct.sum(1).max())]
    return side_by_side(edges[:, :1], inner, edges[:, -1:])


def most_elements(problem: Problem) -> int:
    return MAX_ELEMENTS + (problem.cuts.declared.shape[1] if problem.timed else 0)


def games_at_once(problem: Problem) -> int:
    """A chunk whose u and mu stay in a CPU's cache, or that keeps a GPU busy."""
    entries = IN_CACHE // 2 if problem.eta.device.type == "cpu" else 8 * AT_ONCE
    elements = first_mesh(problem[:16]).lengths.shape[1]
    return max(1, entries // (problem.eta.shape[1] * elements * NODES))


@cache
def _probing(device: torch.device, points: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """The points where the defect is taken, and the matrix from the nodes to them."""
    with torch.inference_mode(False), torch.device("cpu"):
        x = torch.tensor(points, dtype=torch.float64)
        weights = element(x.device).to_legendre @ polynomials(x, NODES).T
        return x.to(device), weights.to(device)


def element_errors(
    problem: Problem,
    mesh: Mesh,
    u: Tensor,
    mu: Tensor,
    jumps: Tensor,
    backward: bool,
    accuracy: Tensor | float,
    scale: Tensor | None = None,
    at_rest: Tensor | None = None,
    at_nodes: Tensor | None = None,
) -> Tensor:
    """An estimate (games, elements) of the error that each element adds to u, or to mu.

    `jumps` are those of that function, and its errors count against a `scale` (d, games, elements).
    `at_rest` marks the games whose edges have stopped following switches. In the others, a switch
    next to an edge is left to that. `at_nodes` is the function's slope, if that is at hand.
    """

    def slope(t: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        equations = equations_of(problem, t)
        return equations.undiscounted_slope(u, mu) if backward else equations.flow_slope(u, mu)

    lengths = mesh.lengths
    at_nodes = slope(mesh.t, u, mu.clamp_min(0)) if at_nodes is None else at_nodes
    fields = mesh.by_element(torch.cat([u, mu, at_nodes]))

    def defect(x: Tensor, weights: Tensor) -> Tensor:
        there = mesh.times_at((1 - SAME_TIME) * x) if problem.timed else mesh.t
        if weights.ndim == 2:
            probed = fields @ weights
        else:
            probed = (fields.permute(1, 2, 0, 3) @ weights).permute(2, 0, 1, 3).contiguous()
        probed_u, probed_mu, smooth = probed.flatten(2).chunk(3)
        gap = slope(there, probed_u, probed_mu.clamp_min_(0)) - smooth
        gap = gap.abs_().view_as(probed[: len(u)])
        return (gap if scale is None else gap / scale[..., None]).amax(0)

    if is_continuous(problem.model.game) or backward:
        largest = defect(*_probing(u.device, _BETWEEN_NODES)).amax(-1)
    else:
        # A switch this close to an edge does no harm, and is not looked for.
        harmless = accuracy / at_nodes.abs().amax(0).amax(1).clamp_min(1)
        inset = (2 * harmless[:, None] / lengths).clamp_max(0.5)
        ends = torch.stack([inset - 1, 1 - inset], -1)
        at_ends = defect(ends, mesh.element.to_legendre @ polynomials(ends, NODES).mT).amax(-1)
        x, weights = _probing(u.device, _NEAR_EDGES)
        at_ends = at_ends.maximum((defect(x, weights) * (x.abs() < ends[..., 1:])).amax(-1))
        at_ends = at_ends if at_rest is None else at_ends * at_rest[:, None]
        largest = torch.maximum(at_ends, defect(*_probing(u.device, _INSIDE)).amax(-1))
    jumps = jumps.abs() if scale is None else jumps.abs() / scale
    return JUMP_WEIGHT * jumps.amax(0) + _DEFECT_WEIGHT * lengths * largest


def refine(
    problem: Problem, traits: Traits, u: Paths, mu: Paths, excess: Tensor, coarse: bool = False
) -> Mesh:
    """The mesh of these paths with further edges, from each element's error over its bound.

    An element is cut where the control switches or has a kink, and otherwise in the middle. With
    `coarse`, that point is found to three digits only.
    """
    edges = u.edges.expand(len(problem), -1)
    games, elements = torch.nonzero(excess > 1, as_tuple=True)
    if len(games) == 0:
        return Mesh(u.edges)
    ends = torch.stack([edges[games, elements], edges[games, elements + 1]], 1)
    pieces = u.values[:, games, elements], mu.values[:, games, elements]
    zooms = _ROUGHNESS_ZOOMS if coarse else _ZOOMS
    x, rough = _roughest_point(problem[games], ends, *pieces, zooms)
    middle = ends.mean(1)
    point = torch.where(rough, middle + x * ends.diff()[:, 0] / 2, middle)
    # Cutting only a sliver off can go on for ever if something else is wrong with the element.
    halve = rough & (x.abs() > _SLIVER) & _unresolved(*pieces)
    chosen, none = [point, torch.where(halve, middle, edges[0, -1])], edges[0, -1]
    if rate := traits.switched_rate:
        # A switch starts a boundary layer in mu after it, and one in u before it.
        step = _FIRST_ELEMENT / rate
        while step < float(ends.diff().max()) / 2:
            for cut in (point - step, point + step):
                inside = rough & (cut > ends[:, 0] + step / 2) & (cut < ends[:, 1] - step / 2)
                chosen.append(torch.where(inside, cut, none))
            step *= 1 + _GROWTH
    cuts = edges[:, -1:, None].repeat(1, excess.shape[1], len(chosen))
    cuts[games, elements] = torch.stack(chosen, 1)
    merged = torch.cat([edges, cuts.flatten(1)], 1).sort().values
    return Mesh(merged[:, : int((merged < edges[:, -1:]).sum(1).max()) + 1])


def _unresolved(u: Tensor, mu: Tensor) -> Tensor:
    """Whether the last Legendre coefficients of elements (d, elements, terms) still matter."""
    return torch.maximum(u[..., -2:].abs(), mu[..., -2:].abs()).amax((0, 2)) > _RESOLVED


def _roughest_point(
    problem: Problem, ends: Tensor, u: Tensor, mu: Tensor, zooms: int
) -> tuple[Tensor, Tensor]:
    """Zoom in on the largest second difference of the drift within each element.

    Returns its place in [-1, 1], and whether it shrank more slowly than a smooth function's.
    """
    grid = torch.linspace(-1, 1, _ZOOM_POINTS, dtype=u.dtype, device=u.device)
    centre, radius = u.new_zeros(len(problem), 1), 1 - _INSET
    shrink = 2 / (_ZOOM_POINTS - 1)
    both = torch.cat([u, mu]).transpose(0, 1).contiguous()
    sizes = []
    for _ in range(zooms):
        x = centre + radius * grid
        values = (both @ polynomials(x, u.shape[-1]).mT).transpose(0, 1).contiguous()
        equations = equations_of(problem, ends[:, :1] + ends.diff() * (x + 1) / 2)
        drift = equations.flow_slope(values[: len(u)], values[len(u) :].clamp_min(0))
        size, index = drift.diff(n=2).abs().amax(0).max(1, keepdim=True)
        centre, radius = x.gather(1, index + 1), radius * shrink
        sizes.append(size[:, 0])
    # Over these zooms a kink's second difference shrinks once each time, and a bend's twice.
    kink = shrink ** (_ROUGHNESS_ZOOMS - 1)
    rough = sizes[_ROUGHNESS_ZOOMS - 1] > math.sqrt(kink * kink**2) * sizes[0]
    return centre[:, 0], rough & (centre[:, 0].abs() < 1 - 4 * radius / shrink)
