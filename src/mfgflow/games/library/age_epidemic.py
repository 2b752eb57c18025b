"""An epidemic among three age groups, in the style of Bremaud and Ullmo.

A susceptible player of the group i picks a contact a in [0.1, 1], pays w (1 - a)^2 / 2, and falls
ill at the rate beta a sum_j C(i, j) I(j), where I(j) is the infected part of the group j. The ill
pay sick(i), and recover at the rate gamma.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_number
from mfgflow.games.base import Constant, Game
from mfgflow.games.constants import Vector
from mfgflow.games.library.shared import require_non_negative
from mfgflow.games.populations import Population

_GROUPS = ("young", "adult", "old")


@dataclass(kw_only=True)
class AgeEpidemic(Game):
    """The groups have equal shares. `contacts` is the matrix C, row by row."""

    T: float = 60.0
    beta: Constant = 0.25
    gamma: Constant = 0.12
    w: Constant = 3.0
    sick: Vector = (0.3, 1.0, 4.0)
    contacts: Vector = (1.6, 0.6, 0.2, 0.6, 1.0, 0.3, 0.2, 0.3, 0.6)

    populations = tuple(Population(x, 1 / 3, (f"{x} S", f"{x} I", f"{x} R")) for x in _GROUPS)
    states = tuple(state for population in populations for state in population.states)
    control_names = tuple(f"contact of the {x}" for x in _GROUPS)
    infected = growing = states[1::3]
    jumps = tuple((f"{x} {a}", f"{x} {b}") for a, b in ("SI", "IR") for x in _GROUPS)
    controls, control_bounds = 3, (0.1, 1.0)
    continuous_control = True
    data_defaults = {"eta_weights": [50, 1, 0] * 3}

    def validate(self) -> None:
        require_non_negative(self, "beta", "gamma")
        require_number("w", self.w, above=0)
        if (len(self.sick), len(self.contacts)) != (3, 9) or min(self.contacts) < 0:
            raise InputError("sick needs 3 numbers, and contacts 9 that are not negative.")

    def risk(self, mu: Tensor) -> Tensor:
        """The rate of infection in each group at full contact."""
        infected_parts = len(_GROUPS) * mu[1::3]
        return self.beta * (self.contacts.unflatten(0, (3, 3)) * infected_parts).sum(1)

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return (1 - self.risk(mu) * (u[1::3] - u[::3]) / self.w).clamp(0.1, 1)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return torch.cat([control * self.risk(mu), self.gamma + torch.zeros_like(control)])

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        none = torch.zeros_like(control)
        return torch.stack([self.w / 2 * (1 - control) ** 2, self.sick + none, none], 1).flatten(
            0, 1
        )

    def example(self) -> dict[str, Any]:
        """One in a hundred is ill, and nobody pays at T."""
        return {"eta": [0.33, 0.01 / 3, 0.0] * 3, "kappa": [0.0]}
