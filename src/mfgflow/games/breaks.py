"""Where a game changes abruptly with time: the breaks that it declares, and what a scan finds.

A mesh refines itself where it sees an error, but a short lockdown can fall between all its nodes.
Times are (games, count), or (1, count) if all games share them, and rows are padded with T.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games import binding
from mfgflow.games.probes import probe_times, probes
from mfgflow.resources import IN_CACHE

if TYPE_CHECKING:
    from mfgflow.games.base import Game

_CELLS = 4096
"""Of the scan. It tells two jumps apart if they are four cells, a thousandth of T, apart."""
_ZOOMS, _ZOOM_CELLS = 8, 32
"""Together they narrow a cell down to the rounding error of t."""
_LEAST_JUMP = 1e-7
"""As a share of the largest rate or cost."""
_LEVELS, _TERMS = 8, 12
"""A piece of time is halved, so often at most, until a polynomial of so many terms follows it."""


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


def declared_breaks(game: "Game", device: torch.device) -> Tensor:
    try:
        listed = [torch.as_tensor(x, dtype=torch.float64) for x in getattr(game, "breaks", ())]
    except (TypeError, ValueError):
        raise InputError("breaks must list times, as in (10.0, 30.0) or (self.start,).") from None
    none = torch.zeros(1, 0, dtype=torch.float64, device=device)
    return side_by_side(none, *(x.to(device).reshape(-1, 1) for x in listed)).clamp(0, game.T)


@torch.no_grad()
def find_cuts(template: "Game", game: "Game", games: int, device: torch.device) -> Cuts:
    """Those of `game`, which is the template with constants for so many games."""
    signal, declared, T = _signal(template, game, device), declared_breaks(game, device), game.T
    grid = torch.linspace(0, T, _CELLS + 1, dtype=torch.float64, device=device).expand(games, -1)
    values = signal(grid)
    steps, least = values.diff(), _LEAST_JUMP * values.abs().amax(1, keepdim=True)
    # A jump stands out from the steps beside it, whatever the smooth slope under it.
    around = torch.cat([steps[:, 1:2], steps, steps[:, -2:-1]], 1)
    odd = (steps - (around[:, 2:] + around[:, :-2]) / 2).abs()
    peaks = odd == torch.nn.functional.max_pool1d(odd[:, None], 3, 1, 1)[:, 0]
    known = torch.zeros_like(peaks)
    for side in (-1e-6, 1e-6):
        cells = (declared / T * _CELLS + side).long().clamp(0, _CELLS - 1)
        known.scatter_(1, cells.expand(games, -1), True)
    left = _listed(peaks & (odd > least) & ~known, grid[:, :-1], T)
    found = _zoomed(signal, left, T, least) if left.shape[1] else left
    for side in (-1e-6, 1e-6):
        known.scatter_(1, (found / T * _CELLS + side).long().clamp(0, _CELLS - 1), True)

    smooth = torch.where(known, steps.roll(2, 1).masked_fill(known.roll(2, 1), 0), steps).cumsum(1)
    bends = []
    for level in range(_LEVELS):
        pieces, basis = smooth.view(games, 2**level, -1), _polynomials(_CELLS >> level, device)
        left_over = (pieces - pieces @ basis @ basis.T).abs().amax(2) / 2**level
        middles = grid[:, _CELLS >> (level + 1) :: _CELLS >> level]
        bends.append(_listed(left_over > least, middles, T))
        if not bends[-1].numel():
            break
    return Cuts(declared, found, side_by_side(*bends))


@cache
def _polynomials(points: int, device: torch.device) -> Tensor:
    """An orthonormal basis (points, terms) of the polynomials on equally spaced points."""
    basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, points), _TERMS - 1))[
        0
    ]
    return torch.from_numpy(basis).to(device)


def _signal(template: "Game", game: "Game", device: torch.device) -> Callable[[Tensor], Tensor]:
    """A random sum of the rates and the costs, for a fixed control and mu, at t (games, times)."""
    with torch.device("cpu"):
        u, mu = probes(template)
        control = binding.at(template, probe_times(template, u)).best_control(u, mu)
        rows = len(template.jumps) + len(u)
        weights = torch.rand(rows, dtype=u.dtype, generator=torch.Generator().manual_seed(0)) + 0.5
    control, mu = (y.mean((1, 2), keepdim=True).to(device) for y in (control, mu))
    u, weights = u[:, -1:, :1].to(device), weights.to(device)
    in_control_alone = not {"rates", "cost"} & binding.time_arguments(game).keys()

    def block(t: Tensor) -> Tensor:
        now, flow = binding.at(game, t), mu.expand(-1, *t.shape)
        played = control.expand(-1, *t.shape)
        if in_control_alone:
            first, second = (now.best_control(side * u.expand_as(flow), flow) for side in (-1, 1))
            played = (first + second) / 2
        parts = [y.expand(-1, *t.shape) for y in (now.rates(played, flow), now.cost(played, flow))]
        return torch.tensordot(weights, torch.cat(parts), 1).nan_to_num_(0, 0, 0)

    def signal(t: Tensor) -> Tensor:
        return torch.cat([block(x) for x in t.split(max(1, IN_CACHE // (rows * len(t))), 1)], 1)

    return signal


def _zoomed(signal: Callable[[Tensor], Tensor], left: Tensor, T: float, least: Tensor) -> Tensor:
    """The jump within each cell that starts at `left`, where the cell holds one."""
    width, shares = T / _CELLS, torch.arange(_ZOOM_CELLS + 1, device=left.device)
    for _ in range(_ZOOMS):
        width /= _ZOOM_CELLS
        t = (left[..., None] + width * shares.to(left.dtype)).clamp_max(T)
        steps = signal(t.flatten(1)).view_as(t).diff()
        size, cell = (steps - steps.median(2, keepdim=True).values).abs().max(2)
        left = left + width * cell.to(left.dtype)
    inside = (left > 1e-9 * T) & (left < (1 - 1e-9) * T)
    return _listed((size > least) & inside, left, T)


def _listed(chosen: Tensor, times: Tensor, T: float) -> Tensor:
    return torch.where(chosen, times, T).topk(int(chosen.sum(1).max()), largest=False).values
