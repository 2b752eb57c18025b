"""Corruption under social pressure, in the style of Kolokoltsov and Malafeyev."""

from dataclasses import dataclass

from torch import Tensor

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.library.shared import best_effort, require_non_negative


@dataclass(kw_only=True)
class Corruption(Game):
    """Players are honest, corrupt, or caught and in reserve. The two controls, each in [0, 1], are
    the wish of the honest to turn corrupt, and that of the corrupt to turn honest."""

    T: float = 10.0
    lam: Constant = 1.0
    r: Constant = 1.0
    b: Constant = 0.2
    q_soc: Constant = 1.0
    q_inf: Constant = 0.5
    fine: Constant = 1.0
    w_H: Constant = 1.0
    w_C: Constant = 2.2
    w_R: Constant = 0.0

    states = ("H", "C", "R")
    control_names = ("turn corrupt", "turn honest")
    infected = ("C",)
    jumps = (("H", "C"), ("C", "H"), ("C", "R"), ("R", "H"))
    control_bounds = (0.0, 1.0)
    # With under half of the players honest, both honesty and corruption are often equilibria.
    data_defaults = {"n_samples": 1000, "n_corners": 24, "eta_weights": (24, 3, 3)}

    def validate(self) -> None:
        require_non_negative(self, "lam", "r", "b", "q_soc", "q_inf")

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return best_effort(stack(u[0] - u[1], u[1] - u[0]))

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        lured, caught = self.q_inf * mu[1], self.b + self.q_soc * mu[0]
        return stack(self.lam * control[0] + lured, self.lam * control[1], caught, self.r)

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(-self.w_H, (self.b + self.q_soc * mu[0]) * self.fine - self.w_C, -self.w_R)
