"""The switches of a bang-bang control, from samples of u and mu at times that the games share.

Each element of a mesh is cut into pieces with a few equally spaced samples, through which a
polynomial is laid. Wherever the best control differs between two neighbouring samples, that gap is
zoomed in on.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.model.breaks import distance_to, side_by_side
from mfgflow.model.probes import spread
from mfgflow.model.problem import Problem
from mfgflow.resources import running_sum
from mfgflow.solver.time.elements import NODES, polynomials
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import Paths, rows

_PIECES, _DEGREE = 8, 5
"""The pieces of an element, and the gaps of a piece. A control that switches and switches back
within one gap, which is a fortieth of an element, is missed, unless that gap is at an edge."""
_GAPS = _PIECES * _DEGREE
_CELLS = 16
"""Each zoom cuts a gap into so many."""
_NEAR_EDGE = 10
"""A gap at an edge is also tried at so many times, each four times nearer to that edge. A tie at T
or a break can start an interval that is as short as one likes, and that neither sample shows."""
_MOST_SWITCHES = 16
"""A game with more is not followed here, since every game's mesh would get as many edges."""


def sample_times(mesh: Mesh) -> Tensor:
    """(1 or games, samples), from 0 to T."""
    return mesh.divided(_GAPS).edges


def through_samples(t: Tensor, y: Tensor) -> Paths:
    """The polynomials through the samples y (rows, games, samples) at the `sample_times` t."""
    return Paths(t[:, ::_DEGREE], _by_piece(y).contiguous() @ _to_legendre(y.device))


def reads_mu(problem: Problem, t: Tensor, u: Tensor, mu: Tensor) -> bool:
    """Whether the best control at the samples changes with mu. If it does not, the switches that
    are found from a guess of mu are the true ones."""
    game, other = problem.at(t), spread(u.new_empty(t.shape[1], 1, len(u))).permute(2, 1, 0) ** 4
    other = (other / other.sum(0)).expand_as(u)
    return not torch.equal(game.best_control(u, mu), game.best_control(u, other))


def with_switches(
    problem: Problem, mesh: Mesh, t: Tensor, u: Tensor, mu: Tensor, resolution: float
) -> tuple[Mesh, Tensor]:
    """The mesh with an edge at each switch of each game, to within the `resolution` in time; and
    the games (games,) that have too many switches, and get no edges."""
    edges, changes = t[:, ::_DEGREE].expand(len(problem), -1), _changes(problem, t, u, mu)
    by_element = changes.unflatten(1, (-1, _GAPS))
    by_element[..., :: _GAPS - 1] |= _changes_near_edges(problem, t, u, mu)

    game, gap = torch.nonzero(changes, as_tuple=True)
    piece, is_crowded = gap // _DEGREE, torch.zeros_like(changes[:, 0])
    start, length = edges[game, piece, None], edges.diff()[game, piece, None]
    own = _Pieces(_series(u, mu, game, piece), start, length)
    # Each switch lies between the shares `low` and `low + width` of its piece.
    low, width = (gap % _DEGREE).to(u.dtype)[:, None] / _DEGREE, 1 / _DEGREE
    cells = torch.arange(_CELLS + 1, dtype=u.dtype, device=u.device)
    while len(game) and width * float(own.length.max()) > resolution:
        width /= _CELLS
        changes = own.changes(problem[game], shares := low + width * cells)
        # A cell at an edge is kept, since a short interval may lie within it.
        to_edge = distance_to(own.times(shares[:, ::_CELLS]), rows(mesh.edges, game))
        changes[:, :: _CELLS - 1] |= to_edge < width / 2 * own.length
        is_crowded |= _sums(changes.sum(1), game, len(problem)) > _MOST_SWITCHES
        row, cell = torch.nonzero(changes & ~is_crowded[game, None], as_tuple=True)
        game, low, own = game[row], shares[row, cell, None], _Pieces(*(x[row] for x in own))

    times = own.times(low + width / 2)
    is_new = ((times - rows(mesh.edges, game)).abs() > resolution).all(1)
    game, times = game[is_new], times[is_new, 0]
    if not len(game):
        return mesh, is_crowded
    counts = _sums(torch.ones_like(game), game, len(problem))
    place = torch.arange(len(game), device=u.device) - (running_sum(counts, 0) - counts)[game]
    cuts = t.new_full((len(problem), int(counts.max())), problem.horizon)
    cuts[game, place] = times
    return Mesh(side_by_side(mesh.edges, cuts).sort().values), is_crowded


def regret_at_switches(
    problem: Problem, mesh: Mesh, u: Tensor, mu: Tensor, response: Tensor
) -> Tensor:
    """The exploitability (games,) that the nodes do not see, from values at those.

    Let A be what the control after an edge saves the population over the one before it. Under u, A
    rises through zero at the edge. Under the best response it does so a time s away, and in between
    the players lose A' s^2 / 2. What the nodes within s count of that is taken off.
    """
    sides = slice(NODES - 1, -1, NODES), slice(NODES, None, NODES)
    t, u, mu, response = (
        torch.cat([y[..., side] for side in sides], -1) for y in (mesh.t, u, mu, response)
    )
    game, edges = problem.at(t), mesh.edges[:, 1:-1]
    before, after = (x.repeat(1, 1, 2) for x in game.best_control(u, mu).chunk(2, 2))
    own, best = (
        (mu * (game.pre_hamiltonian(before, y, mu) - game.pre_hamiltonian(after, y, mu)))
        .sum(0)
        .chunk(2, 1)
        for y in (u, response)
    )
    left, right = t.chunk(2, 1)
    slope = (own[1] - own[0]) / (right - left)
    shift, rule = (own[0] + own[1] - best[0] - best[1]) / (2 * slope), mesh.element
    length = torch.where(shift < 0, mesh.lengths[:, :-1], mesh.lengths[:, 1:])
    share = (shift.abs() / length).clamp_max(1)
    unseen = share**2 / 2 - (share[..., None] - (rule.nodes + 1) / 2).clamp_min(0) @ rule.weights
    is_switch = (slope > 0) & (length > 0) & ~problem.is_break(edges)
    loss = torch.where(is_switch, slope * length**2 * unseen, 0)
    rate = problem.discount
    return (loss if rate is None else loss * (-rate * edges).exp()).sum(1)


class _Pieces(NamedTuple):
    series: Tensor
    """The Legendre coefficients of u and then of mu, (pieces, 2 d, terms)."""
    start: Tensor
    length: Tensor

    def times(self, shares: Tensor) -> Tensor:
        return self.start + self.length * shares

    def changes(self, problem: Problem, shares: Tensor) -> Tensor:
        """`_changes` between these shares (1 or pieces, count) of each piece. The problem has a
        game for each piece."""
        values = self.series @ polynomials(2 * shares - 1, _DEGREE + 1).mT.squeeze(0)
        u, mu = values.transpose(0, 1).contiguous().chunk(2)
        return _changes(problem, self.times(shares), u, mu.clamp_min_(0))


def _changes(problem: Problem, t: Tensor, u: Tensor, mu: Tensor) -> Tensor:
    """Whether the best control changes from each time to the next, (games, times - 1)."""
    return problem.at(t).best_control(u, mu).diff().abs_().sum(0) > 0


def _changes_near_edges(problem: Problem, t: Tensor, u: Tensor, mu: Tensor) -> Tensor:
    """Whether it changes in the first and the last gap of each element, (games, elements, 2)."""
    weights = _to_near_edges(u.device)
    t, u, mu = ((y.unfold(-1, _GAPS + 1, _GAPS) @ weights).flatten(-2) for y in (t, u, mu))
    changes = torch.nn.functional.pad(_changes(problem, t, u, mu.clamp_min_(0)), (0, 1))
    return changes.unflatten(1, (-1, 2, _NEAR_EDGE))[..., :-1].any(-1)


def _series(u: Tensor, mu: Tensor, games: Tensor, piece: Tensor) -> Tensor:
    samples = torch.cat([_by_piece(y)[:, games, piece] for y in (u, mu)])
    return (samples @ _to_legendre(u.device)).transpose(0, 1)


def _sums(counts: Tensor, game: Tensor, games: int) -> Tensor:
    return game.new_zeros(games).index_add_(0, game, counts)


def _by_piece(y: Tensor) -> Tensor:
    return y.unfold(-1, _DEGREE + 1, _DEGREE)


@cache
def _to_legendre(device: torch.device) -> Tensor:
    x = torch.linspace(-1, 1, _DEGREE + 1, dtype=torch.float64, device="cpu")
    return torch.linalg.inv(polynomials(x, _DEGREE + 1).T).to(device)


@cache
def _to_near_edges(device: torch.device) -> Tensor:
    """From the samples of an element to the times near its start, and then those near its end."""
    x = 2 / _DEGREE / 4 ** torch.arange(_NEAR_EDGE, dtype=torch.float64, device=device) - 1
    near_start = _to_legendre(device) @ polynomials(x, _DEGREE + 1).T
    near_start = torch.nn.functional.pad(near_start, (0, 0, 0, _GAPS - _DEGREE))
    return torch.cat([near_start, near_start.flip(0)], 1)
