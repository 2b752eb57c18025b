"""The seeded streams of games: the first half of the paper's Algorithm 1.

Each stream comes in blocks with seeds of their own, so a larger sample extends a smaller one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgflow.data.faces import towards_faces
from mfgflow.data.fields import with_fields
from mfgflow.data.settings import DrawSettings
from mfgflow.games.grid import grid_of
from mfgflow.model.family import Family, evenly_spread

STREAMS = ("train", "validation", "test", "edge", "uniqueness", "face", "candidate", "adaptive")
"""A stream's position is part of its seed, so new ones go last."""
BLOCK = 256
"""The games of a block. It is part of their seeds, so it must stay."""
_CORNER_FIELD, _EDGE_FIELD = 1.5, 1.45
"""On a grid, the fields of the corners and of the games near them are so many times the usual."""
_NEAR_FACES = {"face": 1, "candidate": 2 / 3}
"""The share of a stream's games that lie near the faces of the box."""


class Drawn(NamedTuple):
    games: Tensor
    """Their parameters, (games, size)."""
    rng: np.random.Generator
    """The generator that drew them, which goes on to draw the times of their labels."""


@dataclass
class Draws:
    family: Family
    settings: DrawSettings

    def stream(self, stream: str, total: int) -> Iterator[Drawn]:
        for start in range(0, total, BLOCK):
            games, rng = self.block(stream, start // BLOCK, BLOCK)
            yield Drawn(games[: total - start].clone(), rng)

    def rng(self, stream: str, number: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, STREAMS.index(stream), number])

    def block(self, stream: str, number: int, count: int) -> Drawn:
        family, weights, rng = self.family, self.settings.uneven_weights, self.rng(stream, number)
        # Weights are left out unless they are set, for a family that draws in a way of its own.
        options: dict[str, Any] = {"eta_weights": weights} if weights else {}
        if stream == "edge":
            games, sizes = family.corners(rng, count, **options), np.full(count, _CORNER_FIELD)
        elif stream in _NEAR_FACES:
            is_near = evenly_spread(_NEAR_FACES[stream], count)
            games = family.draw(rng, count, 0, **options)
            # Weights keep eta away from the faces, so only the other parameters go there.
            near = towards_faces(games, family.domain, rng, moves_eta=not weights)
            games = torch.where(torch.from_numpy(is_near)[:, None], near, games)
            sizes = np.where(is_near, rng.uniform(1, _CORNER_FIELD, count), 1)
        else:
            share = self.settings.edge_share if stream in ("train", "validation") else 0
            games = family.draw(rng, count, share, **options)
            sizes = 1 + (_EDGE_FIELD - 1) * evenly_spread(share, count)
        if (length := self.settings.field_length(family)) and (grid := grid_of(family.model.plain)):
            games = with_fields(games, family.domain, grid, length, rng, sizes, weights)
        return Drawn(games, rng)
