"""An epidemic in which players choose how much contact to have."""

from dataclasses import dataclass

from torch import Tensor

from mfgflow.errors import require_number
from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.library.shared import require_non_negative


@dataclass(kw_only=True)
class Epidemic(Game):
    """Susceptible, infected, recovered. The one control is a susceptible player's contact."""

    T: float = 10.0
    infection_rate: Constant = 1.0
    recovery_rate: Constant = 0.3
    infection_cost: Constant = 1.0
    distancing_cost: Constant = 4.0

    states = ("S", "I", "R")
    control_names = ("contact",)
    infected = growing = ("I",)
    jumps = (("S", "I"), ("I", "R"))
    control_bounds = (0.0, 1.0)
    continuous_control = True

    def validate(self) -> None:
        require_non_negative(self, "infection_rate", "recovery_rate", "infection_cost")
        require_number("distancing_cost", self.distancing_cost, above=0)

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        risk = self.infection_rate * mu[1] * (u[1] - u[0])
        return stack((1 - risk / self.distancing_cost).clamp(0, 1))

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.infection_rate * control[0] * mu[1], self.recovery_rate)

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.distancing_cost / 2 * (1 - control[0]) ** 2, self.infection_cost, 0.0)
