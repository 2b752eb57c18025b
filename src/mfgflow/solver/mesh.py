"""Choosing the time mesh: a first guess, an error estimate, and refinement where it is needed."""

import math

import torch
from torch import Tensor

from mfgflow.games.problem import Problem
from mfgflow.resources import AT_ONCE, IN_CACHE
from mfgflow.solver.collocation import Collocation, decay_rate
from mfgflow.solver.legendre import NODES, polynomials
from mfgflow.solver.paths import Paths

MAX_ELEMENTS = 2000
_FIRST_ELEMENT = 5.1  # in units of the fastest decay time
_GROWTH = 3.0
_ZOOMS, _ZOOM_POINTS = 9, 17


def first_mesh(problem: Problem) -> Tensor:
    """Edges (1, elements + 1), graded towards the boundary layers at both ends."""
    initial, horizon = problem.initial, problem.game.T
    rate = decay_rate(problem, problem.terminal(initial), initial).nan_to_num(0, 0).median()
    span = max(float(rate) * horizon / _FIRST_ELEMENT, 2)
    count = 2
    while sum(lengths := [_GROWTH ** min(e, count - 1 - e) for e in range(count)]) < span:
        count += 1
    edges = initial.new_tensor([0, *lengths]).cumsum(0)
    return (edges / edges[-1] * horizon)[None]


def games_at_once(problem: Problem) -> int:
    """A chunk whose arrays stay in a CPU's cache, or that keeps a GPU busy."""
    entries = IN_CACHE // 2 if problem.eta.device.type == "cpu" else 8 * AT_ONCE
    elements = first_mesh(problem[:16]).shape[1] - 1
    return max(1, entries // (problem.eta.shape[1] * elements * NODES))


def element_errors(
    scheme: Collocation, u: Tensor, mu: Tensor, jumps: Tensor, backward: bool, accuracy: float
) -> Tensor:
    """An estimate (games, elements) of the error that each element adds to u, or to mu.

    The jumps between elements measure it where the solution is smooth. A switch or a kink of the
    control shows in the defect: the slope between the nodes, against the polynomial through its
    values at the nodes.
    """
    game, lengths = scheme.problem.game, scheme.lengths
    slope = game.hamiltonian if backward else game.drift
    at_nodes = slope(u, mu.clamp_min(0))

    def defect(x: Tensor) -> Tensor:
        weights = (polynomials(x, NODES) @ scheme.element.to_legendre.T).mT

        def probe(y: Tensor) -> Tensor:
            y = y.unflatten(-1, (-1, NODES))
            if weights.ndim == 2:
                return (y @ weights).flatten(2)
            return torch.einsum("dgen,genp->dgep", y, weights).flatten(2)

        gap = slope(probe(u), probe(mu).clamp_min(0)) - probe(at_nodes)
        return gap.abs_().amax(0).unflatten(-1, (lengths.shape[1], -1)).amax(-1)

    if game.continuous_control or backward:
        largest = defect(u.new_tensor([-1.0, -0.95, -0.68, 0.0, 0.68, 0.95, 1.0]))
    else:
        # A switch this close to an edge does no harm, and is not looked for.
        harmless = accuracy / at_nodes.abs().amax(0).amax(1).clamp_min(1)
        inset = (2 * harmless[:, None] / lengths).clamp_max(0.5)
        ends = torch.stack([inset - 1, 1 - inset], -1)
        inner = torch.linspace(-0.9, 0.9, 3 * NODES, dtype=u.dtype, device=u.device)
        largest = torch.maximum(defect(ends), defect(inner))
    return 0.3 * jumps.abs().amax(0) + 0.2 * lengths * largest


def refine(problem: Problem, u: Paths, mu: Paths, excess: Tensor) -> Tensor:
    """New edges (games, elements + 1), given each element's error over what it is allowed.

    An element is cut where the control switches or has a kink, and otherwise in the middle.
    """
    edges = u.edges.expand(len(problem), -1)
    games, elements = torch.nonzero(excess > 1, as_tuple=True)
    if len(games) == 0:
        return u.edges
    ends = torch.stack([edges[games, elements], edges[games, elements + 1]], 1)
    pieces = [path.values[:, games, elements] for path in (u, mu)]
    x, rough = _roughest_point(problem[games], *pieces)
    cuts = edges[:, -1:, None].repeat(1, excess.shape[1], 2)
    middle = ends.mean(1)
    point = torch.where(rough, middle + x * ends.diff()[:, 0] / 2, middle)
    # Cutting only a sliver off can go on for ever if something else is wrong with the element.
    halve = rough & (x.abs() > 0.985) & _unresolved(*pieces)
    cuts[games, elements] = torch.stack([point, torch.where(halve, middle, edges[0, -1])], 1)
    merged = torch.cat([edges, cuts.flatten(1)], 1).sort().values
    return merged[:, : int((merged < edges[:, -1:]).sum(1).max()) + 1]


def _unresolved(u: Tensor, mu: Tensor) -> Tensor:
    """Whether the last Legendre coefficients of elements (d, elements, terms) still matter."""
    return torch.maximum(u[..., -2:].abs(), mu[..., -2:].abs()).amax((0, 2)) > 1e-7


def _roughest_point(problem: Problem, u: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    """Zoom in on the largest second difference of the drift within each element.

    Returns its place in [-1, 1], and whether it shrank more slowly than a smooth function's.
    """
    grid = torch.linspace(-1, 1, _ZOOM_POINTS, dtype=u.dtype, device=u.device)
    centre, radius = u.new_zeros(len(problem), 1), 1.0
    shrink = 2 / (_ZOOM_POINTS - 1)
    both = torch.cat([u, mu]).permute(1, 2, 0).contiguous()
    sizes = []
    for _ in range(_ZOOMS):
        x = centre + radius * grid
        values = (polynomials(x, u.shape[-1]) @ both).permute(2, 0, 1).contiguous()
        drift = problem.game.drift(values[: len(u)], values[len(u) :].clamp_min(0))
        size, index = drift.diff(n=2).abs().amax(0).max(1, keepdim=True)
        centre, radius = x.gather(1, index + 1), radius * shrink
        sizes.append(size[:, 0])
    rough = sizes[3] > math.sqrt(shrink**3 * shrink**6) * sizes[0]
    return centre[:, 0], rough & (centre[:, 0].abs() < 1 - 4 * radius / shrink)
