"""An infection without immunity, in the style of MFGLib's SIS."""

from dataclasses import dataclass

from torch import Tensor

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.library.shared import best_effort, require_non_negative


@dataclass(kw_only=True)
class SIS(Game):
    """The susceptible keep a distance a in [0, 1] at a price, and the infected pay 1."""

    T: float = 50.0
    beta: Constant = 0.81
    gamma: Constant = 0.3
    k: Constant = 0.5
    smooth: Constant = 0.0

    states = ("S", "I")
    control_names = ("distance",)
    infected = growing = ("I",)
    jumps = (("S", "I"), ("I", "S"))
    control_bounds = (0.0, 1.0)
    data_defaults = {"n_samples": 150, "n_corners": 12}

    def validate(self) -> None:
        require_non_negative(self, "beta", "gamma", "k", "smooth")

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return stack(best_effort(self.beta * mu[1] * (u[1] - u[0]) - self.k, self.smooth))

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.beta * (1 - control[0]) * mu[1], self.gamma)

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(control[0] * (self.k + self.smooth / 2 * control[0]), 1.0)
