"""Vaccination during an epidemic, in the style of Doncel, Gast and Gaujal."""

from dataclasses import dataclass

from torch import Tensor

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.library.shared import best_effort, require_non_negative


@dataclass(kw_only=True)
class Vaccination(Game):
    """A susceptible player seeks the vaccine at the rate theta a, and pays c_V for the dose."""

    T: float = 0.3
    gamma: Constant = 73.0
    rho: Constant = 36.5
    theta: Constant = 10.0
    c_I: Constant = 36.5
    c_V: Constant = 0.5

    states = ("S", "I", "R")
    control_names = ("search for the vaccine",)
    infected = growing = ("I",)
    jumps = (("S", "I"), ("I", "R"), ("S", "R"))
    control_bounds = (0.0, 1.0)
    data_defaults = {"n_samples": 1500}

    def validate(self) -> None:
        require_non_negative(self, "gamma", "rho", "theta", "c_I", "c_V")

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return stack(best_effort(u[0] - u[2] - self.c_V))

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.gamma * mu[1], self.rho, self.theta * control[0])

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return stack(self.c_V * self.theta * control[0], self.c_I, 0.0)
