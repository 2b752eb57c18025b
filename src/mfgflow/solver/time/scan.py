"""The switches of a bang-bang control, from samples of u and mu at times that the games share.

Each element of a mesh is cut into pieces with a few equally spaced samples, through which a
polynomial is laid. Where the best control differs between two neighbouring samples, the gap between
them is cut into cells, again and again, until the time of the switch is known.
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
"""The pieces of an element, and the gaps of a piece."""
_GAPS = _PIECES * _DEGREE
"""A control that switches and switches back within one of an element's gaps is missed, unless that
gap is at 0, at T or at a break."""
_NEAR_EDGE = 10
"""Such a gap is also tried at so many times, each four times nearer to the edge. A tie or a break
can start an interval that is as short as one likes, and that neither sample shows."""
_CELLS = 16
"""Each zoom cuts a gap into so many."""
_MOST_SWITCHES = 16
"""A game with more is not followed here, since every game's mesh would get as many edges."""
_REMAINDER = 0.024
"""The error of a polynomial through six equally spaced points, per unit of the sixth difference."""


def sample_times(mesh: Mesh) -> Tensor:
    """(1 or games, samples), from 0 to T."""
    return mesh.divided(_GAPS).edges


def through_samples(t: Tensor, y: Tensor) -> Paths:
    """The polynomials through the samples y (rows, games, samples) at the `sample_times` t."""
    return Paths(t[:, ::_DEGREE], _by_piece(y).contiguous() @ _to_legendre(y.device))


def interpolation_error(y: Tensor) -> Tensor:
    """The largest error (games,) of those polynomials."""
    differences = torch.eye(_GAPS + 1, dtype=y.dtype, device=y.device).diff(n=_DEGREE + 1)[:, ::2]
    differences = y.unfold(-1, _GAPS + 1, _GAPS).contiguous() @ differences
    return _REMAINDER * differences.abs_().amax(0).amax((1, 2))


class Scanned(NamedTuple):
    mesh: Mesh
    """With an edge at each switch of each game."""
    has_too_many: Tensor
    """The games (games,) that have too many switches, and get no edges."""
    reads_mu: bool
    """Whether the control changes with mu. If not, a guess of mu gives the true switches."""


def with_switches(
    problem: Problem, mesh: Mesh, u: Tensor, mu: Tensor, resolution: float
) -> Scanned:
    """Find the switches to within a `resolution` in time, from u and mu at the `sample_times`."""
    t = sample_times(mesh)
    control, other = problem.at(t).best_control(u, mu), _distributions(u)
    reads_mu = not torch.equal(control, problem.at(t).best_control(u, other))
    changes = _changes(control)
    _mark_short_intervals(changes, problem, mesh, t, u, mu)

    game, gap = torch.nonzero(changes, as_tuple=True)
    piece, has_too_many = gap // _DEGREE, torch.zeros_like(changes[:, 0])
    edges = t[:, ::_DEGREE].expand(len(problem), -1)
    start, length = edges[game, piece, None], edges.diff()[game, piece, None]
    samples = torch.cat([_by_piece(y)[:, game, piece] for y in (u, mu)])
    own = _Pieces((samples @ _to_legendre(u.device)).transpose(0, 1), start, length)
    # Each switch lies between the shares `low` and `low + width` of its piece.
    low, width = (gap % _DEGREE).to(u.dtype)[:, None] / _DEGREE, 1 / _DEGREE
    cells = torch.arange(_CELLS + 1, dtype=u.dtype, device=u.device)
    while len(game) and width * float(own.length.max()) > resolution:
        width /= _CELLS
        changes = _changes(own.control(problem[game], shares := low + width * cells))
        # A cell at an edge is kept, since a short interval may lie within it.
        to_edge = distance_to(own.times(shares[:, ::_CELLS]), rows(mesh.edges, game))
        changes[:, :: _CELLS - 1] |= to_edge < width / 2 * own.length
        has_too_many |= _sums(changes.sum(1), game, len(problem)) > _MOST_SWITCHES
        row, cell = torch.nonzero(changes & ~has_too_many[game, None], as_tuple=True)
        game, low, own = game[row], shares[row, cell, None], _Pieces(*(x[row] for x in own))

    times = own.times(low + width / 2)
    is_new = ((times - rows(mesh.edges, game)).abs() > resolution).all(1)
    mesh = _with_edges(problem, mesh, game[is_new], times[is_new, 0])
    return Scanned(mesh, has_too_many, reads_mu)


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

    def control(self, problem: Problem, shares: Tensor) -> Tensor:
        """The best one at these shares (pieces, count). The problem has a game for each piece."""
        values = self.series @ polynomials(2 * shares - 1, _DEGREE + 1).mT
        u, mu = values.transpose(0, 1).contiguous().chunk(2)
        return problem.at(self.times(shares)).best_control(u, mu.clamp_min_(0))


def _changes(control: Tensor) -> Tensor:
    """Whether a control (controls, ..., times) changes from each time to the next."""
    return control.diff().abs_().sum(0) > 0


def _distributions(like: Tensor) -> Tensor:
    """Unlike each other at each time, and the same for all games."""
    masses = spread(like.new_empty(like.shape[2], 1, len(like))).permute(2, 1, 0) ** 4
    return (masses / masses.sum(0)).expand_as(like)


def _mark_short_intervals(
    changes: Tensor, problem: Problem, mesh: Mesh, t: Tensor, u: Tensor, mu: Tensor
) -> None:
    """Add to the `changes` (games, gaps) those that lie within a gap at 0, at T or at a break."""
    is_end = (mesh.edges == 0) | (mesh.edges == problem.horizon) | problem.is_break(mesh.edges)
    is_end = is_end.any(0)
    after, before = (_GAPS * torch.nonzero(x) for x in (is_end[:-1], is_end[1:]))
    steps = torch.arange(_DEGREE + 1, device=t.device)
    # The samples of each piece are taken from its edge inwards, so one matrix serves both sides.
    samples = torch.cat([after + steps, before + _GAPS - steps])
    shares = 4.0 ** -torch.arange(_NEAR_EDGE, dtype=t.dtype, device=t.device) / _DEGREE
    weights = _to_legendre(t.device) @ polynomials(2 * shares - 1, _DEGREE + 1).T
    t, u, mu = ((y[..., samples] @ weights).flatten(-2) for y in (t, u, mu))
    control = problem.at(t).best_control(u, mu.clamp_min_(0)).unflatten(2, (-1, _NEAR_EDGE))
    changes[:, samples[:, :2].amin(1)] |= _changes(control).any(2)


def _with_edges(problem: Problem, mesh: Mesh, game: Tensor, times: Tensor) -> Mesh:
    """The mesh with an edge at each of these times, for its `game`. Those are in order."""
    if not len(game):
        return mesh
    counts = _sums(torch.ones_like(game), game, len(problem))
    place = torch.arange(len(game), device=game.device) - (running_sum(counts, 0) - counts)[game]
    cuts = times.new_full((len(problem), int(counts.max())), problem.horizon)
    cuts[game, place] = times
    return Mesh(side_by_side(mesh.edges, cuts).sort().values)


def _sums(counts: Tensor, game: Tensor, games: int) -> Tensor:
    return game.new_zeros(games).index_add_(0, game, counts)


def _by_piece(y: Tensor) -> Tensor:
    return y.unfold(-1, _DEGREE + 1, _DEGREE)


@cache
def _to_legendre(device: torch.device) -> Tensor:
    x = torch.linspace(-1, 1, _DEGREE + 1, dtype=torch.float64, device="cpu")
    return torch.linalg.inv(polynomials(x, _DEGREE + 1).T).to(device)
