"""The paper's quadratic game."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import permutations
from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import require_count, require_number
from mfgflow.games.base import Constant, Game, jumps_of
from mfgflow.games.library.shared import names_of_jumps
from mfgflow.resources import running_sum


@dataclass(kw_only=True)
class Quadratic(Game):
    """Jump to any other state at a rate a in [1, 3]; pay b (a - 2)^2 and congestion * mu(x)."""

    d: int = 3
    b: Constant = 4.0
    congestion: Constant = 1.0

    symmetric = True
    continuous_control = True
    control_bounds = (1.0, 3.0)
    _forms_are_not_inherited = True
    control_names = property(names_of_jumps)

    def validate(self) -> None:
        require_count("d", self.d, 2, 2000)
        require_number("b", self.b, above=0)

    @cached_property
    def states(self) -> list[str]:
        return [str(x + 1) for x in range(self.d)]

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        return list(_all_pairs(tuple(self.states)))

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return (2 - jumps_of(self).gains(u) / (2 * self.b)).clamp(1, 3)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return control

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return self.b * jumps_of(self).sum_by_source((control - 2) ** 2) + self.congestion * mu

    # The faster forms below sum over the d - 1 jumps of a state in closed form.

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        w = _scaled(u, self.b)
        squares = w * w
        if _may_clip(w):
            bands = _Bands(w)
            count, first, second = (bands.sums(v) for v in (torch.ones_like(w), w, squares))
            gain = first - count * w
            squared_gain = second[1] - 2 * w * first[1] + squares * count[1]
            total = count[0] + count[2] + 6 * gain[0] + 4 * gain[1] + 2 * gain[2] - squared_gain
            return self.b * total + self.congestion * mu
        total = torch.add(squares, w, alpha=4).add_(squares.mean(0)).mul_(-self.d * self.b)
        return total.add_(self.congestion * mu)

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        w = _scaled(u, self.b)
        moment = mu * w
        if _may_clip(w):
            bands = _Bands(w)
            mass, first = bands.sums(mu), bands.sums(moment)
            inflow = mass[0] + (2 - w) * mass[1] + first[1] + 3 * mass[2]
            return inflow - mu * bands.total_rate()
        total = mu.sum(0)
        inflow = torch.addcmul(2 * total + moment.sum(0), w, total, value=-1)
        return inflow.sub_(moment, alpha=self.d).sub_(mu, alpha=2 * self.d)

    def exit_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        w = _scaled(u, self.b)
        return (_Bands(w).total_rate() if _may_clip(w) else self.d * (2 + w)) - 2


@lru_cache(maxsize=1)
def _all_pairs(states: tuple[str, ...]) -> list[Any]:
    """They are kept, since listing a million of them takes longer than a solve."""
    return list(permutations(states, 2))


def _scaled(u: Tensor, b: Constant) -> Tensor:
    """w, centred, such that the best rate from x to y is clip(2 + w(x) - w(y), 1, 3)."""
    return (u - u.mean(0)).mul_(0.5 / b)


def _may_clip(w: Tensor) -> bool:
    low, high = torch.aminmax(w.detach())
    return bool(high - low > 1)


class _Bands:
    """For each state x, the states y below w(x) - 1, within 1 of it, and above: O(d log d)."""

    def __init__(self, w: Tensor) -> None:
        self.w = w
        last = w.detach().movedim(0, -1).contiguous()
        ordered, self.order = last.sort()
        self.low = torch.searchsorted(ordered, last - 1)
        self.high = torch.searchsorted(ordered, last + 1)

    def sums(self, values: Tensor) -> Tensor:
        """The sum of `values` over each of the three bands: (3, d, games, times)."""
        running = running_sum(values.movedim(0, -1).gather(-1, self.order), -1)
        running = torch.nn.functional.pad(running, (1, 0))
        low, high = running.gather(-1, self.low), running.gather(-1, self.high)
        return torch.stack([low, high - low, running[..., -1:] - high]).movedim(-1, 1)

    def total_rate(self) -> Tensor:
        """The sum of the best rates from x, counting a rate of 2 to itself."""
        count = self.sums(torch.ones_like(self.w))
        return 3 * count[0] + (2 + self.w) * count[1] - self.sums(self.w)[1] + count[2]
