"""Anderson acceleration of a network's rounds, for each game by itself.

Of the last few answers y(k) with the defects r(k), it takes the combination

    y = sum of c(k) y(k),    with the sum of c(k) equal to 1,

whose defect, as the same combination of the r(k), is least. The number of rounds stays fixed and
nothing branches on a game, so the network stays smooth in its parameters and can be exported.

Source: Walker and Ni, "Anderson acceleration for fixed-point iterations".
"""

import torch
from torch import Tensor

_RIDGE = 1e-3
"""Successive defects are nearly parallel, and would otherwise get large weights that cancel."""


class Anderson:
    """It keeps `memory` earlier answers. Without any, it returns what it is given."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._earlier: list[tuple[Tensor, Tensor]] = []

    def __call__(self, y: Tensor, defect: Tensor) -> tuple[Tensor, Tensor]:
        """The best combination and its defect. All are (d, games, points)."""
        earlier = self._earlier
        self._earlier = [(y, defect), *earlier][: self._memory]
        if not earlier:
            return y, defect
        moves = torch.stack([old - y for old, _ in earlier])
        changes = torch.stack([old - defect for _, old in earlier])
        gram = torch.einsum("adgt,bdgt->gab", changes, changes)
        ridge = torch.diag_embed(_RIDGE * gram.diagonal(0, 1, 2) + 1e-30)
        wanted = -torch.einsum("adgt,dgt->ga", changes, defect)
        weights = torch.linalg.solve(gram + ridge, wanted[..., None]).permute(1, 2, 0)[..., None]
        return y + (weights * moves).sum(0), defect + (weights * changes).sum(0)
