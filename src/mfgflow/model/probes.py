"""Fixed random values on which a game is tried. They lie on the CPU."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.games.base import Game, jumps_of
from mfgflow.games.populations import with_shares
from mfgflow.resources import IN_CACHE

SCALES = (0.01, 0.1, 1.0, 3.0, 10.0, 100.0)
"""The sizes of u among the probes, one for each of their games."""
_GOLDEN = 0.6180339887498949
"""Its multiples spread evenly over [0, 1], and miss every round number."""
_CORNERS = 32, 256
"""The fewest corners to try, so that they cover the horizon, and the most."""


class Points(NamedTuple):
    """u and mu (d, games, points), and their times, which broadcast against (games, points)."""

    u: Tensor
    mu: Tensor
    t: Tensor

    def for_games(self, games: int, stride: int = 1) -> "Points":
        """Every `stride`-th of all the points, for each of so many games."""
        u, mu = (y.flatten(1)[:, None, ::stride].expand(-1, games, -1) for y in (self.u, self.mu))
        return Points(u.contiguous(), mu.contiguous(), self.t.flatten()[None, ::stride])


def probes(game: Game) -> Points:
    """u on several scales, and mu of which some lies near a corner. What earlier formats stored
    was read at these very values, so they must stay."""
    generator = torch.Generator().manual_seed(0)
    d = len(game.states)
    times = 17 if len(jumps_of(game)) < 10_000 else 2
    # No two axes have the same length, so that a game which mixes them up fails.
    shape = d, len(SCALES) + (d == len(SCALES)), times + (d == times)
    u = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    u[:, : len(SCALES)] *= u.new_tensor(SCALES)[:, None]
    mu = torch.empty_like(u).exponential_(generator=generator)
    mu[..., ::2] **= 4
    return Points(u, with_shares(game, mu / mu.sum(0)), _times(game, u))


def corners(game: Game) -> Points:
    """Crowds that are all in one state, with a small u: (d, 1, points)."""
    d, (fewest, most) = len(game.states), _CORNERS
    count = max(2, min(max(d, fewest), most, IN_CACHE // (d + len(jumps_of(game)))))
    states = torch.linspace(0, max(d, count) - 1, count, device="cpu").round().long() % d
    mu = torch.nn.functional.one_hot(states, d).T[:, None].double().contiguous()
    u = SCALES[0] * (spread(mu) - 0.5)
    return Points(u, with_shares(game, mu), _times(game, u))


def spread(like: Tensor) -> Tensor:
    """Numbers that cover (0, 1) evenly, in the shape of an array."""
    count = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return (count * _GOLDEN % 1).view(like.shape)


def _times(game: Game, u: Tensor) -> Tensor:
    return spread(u[0]) * game.T
