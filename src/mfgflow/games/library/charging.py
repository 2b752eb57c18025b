"""Batteries that charge at a price which rises with the total power.

From each level but the last, a player charges to the next at a rate a in [0, 5], and pays
a^2 / 2 + a (0.1 + slope q). The aggregate q = sum_x mu(x) a(x) is the total power.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mfgflow.games.base import Constant, Game
from mfgflow.games.library.shared import names_of_jumps, require_non_negative


@dataclass(kw_only=True)
class Charging(Game):
    """A player charges a battery of five levels at a rate a in [0, 5]. It pays a^2 / 2, and the
    price 0.1 + slope q for each unit of power, where q is the total power of the population."""

    T: float = 4.0
    slope: Constant = 2.0

    states = ("empty", "quarter", "half", "three quarters", "full")
    jumps = tuple(pairwise(states))
    control_bounds = (0.0, 5.0)
    continuous_control = True
    default_network = "graph"  # The control has a kink at zero, which `basis` fits poorly.
    control_names = property(names_of_jumps)

    def validate(self) -> None:
        require_non_negative(self, "slope")

    def aggregate(self, control: Tensor, mu: Tensor) -> Tensor:
        return (mu[:-1] * control).sum(0, keepdim=True)

    def price(self, q: Tensor) -> Tensor:
        return 0.1 + self.slope * q

    def best_control(self, u: Tensor, mu: Tensor, q: Tensor) -> Tensor:
        return (u[:-1] - u[1:] - self.price(q)).clamp(0, 5)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return control

    def cost(self, control: Tensor, mu: Tensor, q: Tensor) -> Tensor:
        return torch.cat([control * (control / 2 + self.price(q)), torch.zeros_like(mu[:1])])

    def example(self) -> dict[str, Any]:
        """Most batteries start low, and a shortfall at T costs half its square."""
        return {"eta": [0.5, 0.3, 0.2, 0.0, 0.0], "kappa": [8.0, 4.5, 2.0, 0.5, 0.0]}
