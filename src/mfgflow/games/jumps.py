"""A game's jumps as indices, and the sums over them. Arrays are (states or jumps, games, times)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_CPU = torch.device("cpu")


class Jumps:
    """The indices are listed on first use, since a game with faster forms may never need them."""

    def __init__(self, states: Sequence[str], pairs: Sequence[tuple[str, str]]) -> None:
        self.states, self.pairs = states, pairs
        self._ends: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def __len__(self) -> int:
        return len(self.pairs)

    def ends(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The index of the state that each jump leaves, and of the one that it enters."""
        if device not in self._ends:
            with torch.inference_mode(False):  # They are kept, so autograd may meet them later.
                source, target = self._listed() if device == _CPU else self.ends(_CPU)
                self._ends[device] = source.to(device), target.to(device)
        return self._ends[device]

    def gains(self, u: Tensor) -> Tensor:
        """u(to) - u(from) for each jump."""
        source, target = self.ends(u.device)
        return u.index_select(0, target).sub_(u.index_select(0, source))

    def sum_by_source(self, values: Tensor) -> Tensor:
        """Values of the jumps, added up over those that leave each state."""
        total = values.new_zeros(len(self.states), *values.shape[1:])
        return total.index_add_(0, self.ends(values.device)[0], values)

    def net_inflow(self, rates: Tensor, mu: Tensor) -> Tensor:
        """dmu/dt when players jump at these rates."""
        source, target = self.ends(mu.device)
        flux = rates * mu.index_select(0, source)
        return self.sum_by_source(flux).neg_().index_add_(0, target, flux)

    def graph(self, used: Tensor | slice = slice(None)) -> Any:
        """SciPy's sparse (d, d) array with a one for each jump that is `used`."""
        from scipy.sparse import coo_array

        source, target = (x[used].int().numpy() for x in self.ends(_CPU))
        return coo_array((np.ones(len(source)), (source, target)), (len(self.states),) * 2).tocsr()

    def _listed(self) -> list[Tensor]:
        index = {name: i for i, name in enumerate(self.states)}
        ends = ([index[pair[end]] for pair in self.pairs] for end in (0, 1))
        return [torch.tensor(x, dtype=torch.long, device=_CPU) for x in ends]
