"""Games near the faces of a family's box: with an almost empty state, or a parameter at an end.

Uniform draws hardly ever come so close, and u often changes fastest there.
"""

import numpy as np
import torch
from torch import Tensor

from mfgflow.model.domain import Domain

_SHRUNK, _EMPTIED, _LEAST_FACTOR = 0.4, 0.25, 1e-8
"""Each distance from a face is shrunk with the first chance. With the second it then becomes zero,
and otherwise it is multiplied by a factor that is log-uniform from the third up to one."""


def towards_faces(
    games: Tensor, domain: Domain, rng: np.random.Generator, moves_eta: bool = True
) -> Tensor:
    """The games (games, size) with some masses shrunk, and some other parameters moved towards the
    nearer end of their range. None lands on a corner, since the corners are test games."""
    d, (low, high) = domain.d, domain.box()
    shrunk, emptied, power = torch.from_numpy(rng.random((3, *games.shape)))
    is_shrunk = shrunk < _SHRUNK
    is_shrunk[:, :d] &= moves_eta
    factors = torch.where(is_shrunk, _LEAST_FACTOR**power, 1)
    faces = torch.where(games - low > high - games, high, low)
    faces[:, :d] = 0
    near = faces.lerp(games, factors)
    on_faces = torch.where(is_shrunk & (emptied < _EMPTIED), faces, near)
    is_crowded = (domain.shares.totals((on_faces[:, :d] > 0).T.long()) <= 1).all(0)
    is_corner = is_crowded & (on_faces == faces)[:, d:].all(1)
    moved = torch.where(is_corner[:, None], near, on_faces)
    moved[:, :d] = domain.shares.kept(moved[:, :d].T).T
    return moved
