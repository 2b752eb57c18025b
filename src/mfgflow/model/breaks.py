"""Where a game changes abruptly with time: the breaks that it declares, and what a scan finds.

A mesh refines itself where it sees an error, but a short lockdown can fall between all its nodes.
So a random sum of the rates and the costs, the signal, is scanned in t while the control and mu
are held fixed. Before a solve those are typical ones. A short interval may matter only for some
distributions, so after a solve the signal is also tried along each game's own flow.

Times are (games, count), or (1, count) if all games share them, and rows are padded with T.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games.base import MAX_BREAKS, Game
from mfgflow.model.probes import probes
from mfgflow.model.snapshot import Snapshot
from mfgflow.resources import IN_CACHE, running_sum

At = Callable[[Tensor], Snapshot]
"""A batch of games at given times."""
Signal = Callable[[Tensor], Tensor]

_CELLS = 4096
"""The scan has so many cells. It tells jumps apart if they are a thousandth of T apart."""
_ZOOMS, _ZOOM_CELLS = 8, 32
"""Together they narrow a cell down to the rounding error of t."""
LEAST_JUMP = 1e-7
"""A jump counts if it is this share of the largest rate or cost."""
_LEVELS, _TERMS = 8, 12
"""A piece of time is halved, so often at most, until a polynomial of so many terms follows it."""
_PIECES, _SAMPLES, _SMOOTH_TERMS = 64, 17, 8
"""Along a flow, the horizon is cut into so many pieces with so many samples each. A piece is rough
if a polynomial of so many terms does not follow its samples."""
_SHORT_PIECE = 1 / 200
"""Between cuts that are less than this share of T apart, the solver's own nodes see any
interval."""
_LARGEST_CONTROL = 100.0
"""A typical control is kept below this, or one that grows exponentially would hide all else."""
SAME_TIME = 1e-9
"""Times that differ by less than this share of the horizon, or of an element, count as one."""


class Cuts(NamedTuple):
    declared: Tensor
    undeclared: Tensor
    bends: Tensor
    """Times around kinks and quick changes."""

    @property
    def breaks(self) -> Tensor:
        return side_by_side(self.declared, self.undeclared)


def side_by_side(*times: Tensor) -> Tensor:
    games = max(map(len, times))
    return torch.cat([part.expand(games, -1) for part in times], 1)


def declared_breaks(game: Game, device: torch.device) -> Tensor:
    breaks = getattr(game, "breaks", ())
    breaks = () if callable(breaks) else breaks  # A helper of the user's may have that name.
    try:
        listed = [*breaks]
        if all(isinstance(x, float) for x in listed):  # A tensor for each of thousands is slow.
            columns = [torch.tensor([listed], dtype=torch.float64)]
        else:
            columns = [torch.as_tensor(x, dtype=torch.float64).reshape(-1, 1) for x in listed]
    except (TypeError, ValueError):
        raise InputError("breaks must list times, as in (10.0, 30.0) or (self.start,).") from None
    if len(listed) > MAX_BREAKS:
        raise InputError(
            f"breaks lists {len(listed):,} times, and the limit is {MAX_BREAKS:,}. Join "
            "neighbouring intervals, or write the change as a smooth function of t."
        )
    return side_by_side(*(x.to(device) for x in columns)).clamp(0, game.T)


def distance_to(t: Tensor, times: Tensor) -> Tensor:
    """How far each t lies from the nearest of its game's times, or infinity if there are none."""
    games, far = max(len(t), len(times)), times.new_full((1, 1), torch.inf)
    ordered = side_by_side(-far, times.sort().values, far).expand(games, -1).contiguous()
    t = t.expand(games, -1).contiguous()
    after = torch.searchsorted(ordered, t).clamp(1, ordered.shape[1] - 1)
    return torch.minimum(t - ordered.gather(1, after - 1), ordered.gather(1, after) - t)


@torch.no_grad()
def find_cuts(at: At, game: Game, games: int, device: torch.device) -> Cuts:
    """Those of a batch in which so many games differ in their constants."""
    declared = declared_breaks(game, device)
    return Cuts(declared, *_scan(typical_signal(at, game, games, device), declared, games, game.T))


def typical_signal(at: At, game: Game, games: int, device: torch.device) -> Signal:
    return _signal(at, *_typical_play(at, game, games, device))


@torch.no_grad()
def cuts_along(
    at: At, game: Game, cuts: Cuts, flow: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> Cuts | None:
    """The cuts with those that show along a flow, which gives u and mu at any times; or None if it
    shows no others. Each game is scanned again as it was played in its roughest piece of time."""
    T, device = game.T, cuts.bends.device
    even = torch.linspace(0, T, _PIECES + 1, dtype=torch.float64, device=device)[None]
    edges = side_by_side(even, cuts.breaks, cuts.bends).sort().values
    lengths = edges.diff()
    u, mu = flow(middles := edges[:, :-1] + lengths / 2)
    games = u.shape[1]
    # A control at rest would hide an interval in what it costs, so a typical one is mixed in.
    control = at(middles).best_control(u, mu).clamp(-_LARGEST_CONTROL, _LARGEST_CONTROL)
    played = (control + _typical_play(at, game, games, device)[1]) / 2

    shares = torch.linspace(SAME_TIME, 1 - SAME_TIME, _SAMPLES, dtype=u.dtype, device=device)
    signal = _signal(at, *(y.repeat_interleave(_SAMPLES, 2) for y in (u, played, mu)))
    t = edges[:, :-1, None] + shares * lengths[..., None]
    samples = signal(t.flatten(1)).unflatten(1, (-1, _SAMPLES))
    roughness = _left_over(samples, _SMOOTH_TERMS) * lengths / T * (lengths > _SHORT_PIECE * T)
    size, piece = roughness.max(1)
    rough = size > LEAST_JUMP * samples.abs().amax((1, 2))
    if not rough.any():
        return None

    there = (y[:, torch.arange(games, device=device), piece, None] for y in (u, played, mu))
    jumps, bends = _scan(_signal(at, *there), cuts.breaks, games, T)
    is_new = (bends < T) & (distance_to(bends, cuts.bends) > 0)
    bends = _listed(is_new & rough[:, None], bends, T)
    if not (jumps.numel() or bends.numel()):
        return None
    return Cuts(
        cuts.declared, side_by_side(cuts.undeclared, jumps), side_by_side(cuts.bends, bends)
    )


def _typical_play(
    at: At, game: Game, games: int, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """A u, a control and a mu, each (rows, games, 1), from the probes."""
    points = probes(game).for_games(1, stride=1 if games == 1 else 7)
    u, mu = (y.to(device).expand(-1, games, -1) for y in points[:2])
    control = at(points.t.to(device)).best_control(u, mu)
    control = control.nan_to_num(0).clamp(-_LARGEST_CONTROL, _LARGEST_CONTROL)
    return u[..., -1:], control.mean(2, keepdim=True), mu.mean(2, keepdim=True)


def _signal(at: At, u: Tensor, control: Tensor, mu: Tensor) -> Signal:
    """The signal as a function of t (games, times). u, the control and mu are given for each of
    those times, or once for all."""
    first = at(u.new_zeros(1, 1))
    rows, games = len(first.jumps) + len(u), u.shape[1]
    generator = torch.Generator().manual_seed(0)
    weights = torch.rand(rows, dtype=u.dtype, generator=generator, device="cpu").to(u.device) + 0.5
    in_control_alone = not {"rates", "cost", "aggregate"} & first.timed.keys()

    def block(t: Tensor, part: slice) -> Tensor:
        now, shape = at(t[:, part]), (-1, games, t[:, part].shape[1])
        value, played, flow = (y.expand(-1, games, t.shape[1])[..., part] for y in (u, control, mu))
        if in_control_alone:
            played = (now.best_control(value, flow) + now.best_control(-value, flow)) / 2
        parts = now.rates(played, flow).expand(shape), now.cost(played, flow).expand(shape)
        return torch.tensordot(weights, torch.cat(parts), 1).nan_to_num_(0, 0, 0)

    def signal(t: Tensor) -> Tensor:
        size = max(1, IN_CACHE // (rows * games))
        return torch.cat([block(t, slice(i, i + size)) for i in range(0, t.shape[1], size)], 1)

    return signal


def _scan(signal: Signal, known_breaks: Tensor, games: int, T: float) -> tuple[Tensor, Tensor]:
    """The signal's further jumps, and the times around its kinks and quick changes."""
    grid = torch.linspace(0, T, _CELLS + 1, dtype=torch.float64, device=known_breaks.device)
    grid = grid.expand(games, -1)
    values = signal(grid)
    steps, least = values.diff(), LEAST_JUMP * values.abs().amax(1, keepdim=True)
    # A jump stands out from the steps beside it, whatever the smooth slope under it.
    around = torch.cat([steps[:, 1:2], steps, steps[:, -2:-1]], 1)
    odd = (steps - (around[:, 2:] + around[:, :-2]) / 2).abs()
    peaks = odd == torch.nn.functional.max_pool1d(odd[:, None], 3, 1, 1)[:, 0]
    known = _cells_of(known_breaks.expand(games, -1) / T)
    left = _listed(peaks & (odd > least) & ~known, grid[:, :-1], T)
    found = _zoomed(signal, left, T, least) if left.shape[1] else left
    known |= _cells_of(found / T)

    smooth = running_sum(
        torch.where(known, steps.roll(2, 1).masked_fill(known.roll(2, 1), 0), steps), 1
    )
    bends = []
    for level in range(_LEVELS):
        left_over = _left_over(smooth.view(games, 2**level, -1), _TERMS) / 2**level
        middles = grid[:, _CELLS >> (level + 1) :: _CELLS >> level]
        bends.append(_listed(left_over > least, middles, T))
        if not bends[-1].numel():
            break
    return found, side_by_side(*bends)


def _cells_of(shares: Tensor) -> Tensor:
    """Marks (games, cells) on the cells that touch these shares of the horizon."""
    marks = shares.new_zeros(len(shares), _CELLS, dtype=torch.bool)
    for side in (-1e-6, 1e-6):
        marks.scatter_(1, (shares * _CELLS + side).long().clamp(0, _CELLS - 1), True)
    return marks


def _left_over(samples: Tensor, terms: int) -> Tensor:
    """The most that a polynomial leaves of equally spaced samples on the last axis."""
    basis = _polynomials(samples.shape[-1], terms, samples.device)
    return (samples - samples @ basis @ basis.T).abs().amax(-1)


@cache
def _polynomials(points: int, terms: int, device: torch.device) -> Tensor:
    """An orthonormal basis (points, terms) of the polynomials on equally spaced points."""
    values = np.polynomial.legendre.legvander(np.linspace(-1, 1, points), terms - 1)
    return torch.from_numpy(np.linalg.qr(values)[0]).to(device)


def _zoomed(signal: Signal, left: Tensor, T: float, least: Tensor) -> Tensor:
    """The jump within each cell that starts at `left`, where the cell holds one."""
    width, shares = T / _CELLS, torch.arange(_ZOOM_CELLS + 1, device=left.device)
    for _ in range(_ZOOMS):
        width /= _ZOOM_CELLS
        t = (left[..., None] + width * shares.to(left.dtype)).clamp_max(T)
        steps = signal(t.flatten(1)).view_as(t).diff()
        size, cell = (
            (steps - steps.sort(2).values[:, :, (steps.shape[2] - 1) // 2, None]).abs().max(2)
        )
        left = left + width * cell.to(left.dtype)
    inside = (left > SAME_TIME * T) & (left < (1 - SAME_TIME) * T)
    return _listed((size > least) & inside, left, T)


def _listed(chosen: Tensor, times: Tensor, T: float) -> Tensor:
    return torch.where(chosen, times, T).topk(int(chosen.sum(1).max()), largest=False).values
