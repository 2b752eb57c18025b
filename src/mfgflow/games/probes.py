"""Fixed random values on which a game is tried."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from mfgflow.games.base import Game

SCALES = (0.01, 0.1, 1.0, 3.0, 10.0, 100.0)
_GOLDEN = 0.6180339887498949
"""Its multiples spread evenly over [0, 1], and miss every round number."""


def probes(game: "Game") -> tuple[Tensor, Tensor]:
    """u, on several scales, and mu, some of it near a corner: (d, games, times), on the CPU."""
    generator = torch.Generator().manual_seed(0)
    d = len(game.states)
    times = 17 if len(game.jumps) < 10_000 else 2
    shape = d, len(SCALES) + (d == len(SCALES)), times + (d == times)  # no two axes alike
    u = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    u[:, : len(SCALES)] *= u.new_tensor(SCALES)[:, None]
    mu = torch.empty_like(u).exponential_(generator=generator)
    mu[..., ::2] **= 4
    return u, mu / mu.sum(0)


def probe_times(game: "Game", like: Tensor) -> Tensor:
    """A time for each of the (games, times) of an array."""
    count = torch.arange(1, like[0].numel() + 1, dtype=like.dtype, device=like.device)
    return (count * _GOLDEN % 1 * game.T).view(like.shape[1:])
