"""Games on which plain Picard iteration fails, written as a user would write them."""

from dataclasses import dataclass
from itertools import permutations
from typing import Final

import torch

from mfgflow import Game, stack
from mfgflow.games import Epidemic, Infection, Zero


def best(gain, smooth):
    """The a in [0, 1] that minimises smooth a^2 / 2 - gain a."""
    return (gain / smooth).clamp(0, 1) if smooth else (gain > 0).to(gain.dtype)


@dataclass(kw_only=True)
class SIS(Game):
    """The susceptible keep their distance at a price."""

    T: float = 50.0
    beta: float = 0.81
    gamma: float = 0.3
    k: float = 0.5
    smooth: Final[float] = 0.0

    states = ("S", "I")
    jumps = (("S", "I"), ("I", "S"))
    control_bounds = (0.0, 1.0)

    def best_control(self, u, mu):
        return stack(best(self.beta * mu[1] * (u[1] - u[0]) - self.k, self.smooth))

    def rates(self, control, mu):
        return stack(self.beta * (1 - control[0]) * mu[1], self.gamma)

    def cost(self, control, mu):
        return stack(self.k * control[0] + self.smooth * control[0] ** 2 / 2, 1.0)


@dataclass(kw_only=True)
class Vaccination(Game):
    T: float = 0.3
    gamma: float = 73.0
    rho: float = 36.5
    theta: float = 10.0
    c_I: float = 36.5
    c_V: float = 0.5

    states = ("S", "I", "R")
    jumps = (("S", "I"), ("I", "R"), ("S", "R"))
    control_bounds = (0.0, 1.0)

    def best_control(self, u, mu):
        return stack(best(u[0] - u[2] - self.c_V, 0))

    def rates(self, control, mu):
        return stack(self.gamma * mu[1], self.rho, self.theta * control[0])

    def cost(self, control, mu):
        return stack(self.c_V * self.theta * control[0], self.c_I, 0.0)


@dataclass(kw_only=True)
class Corruption(Game):
    """Honest, corrupt, or caught and in reserve. It declares no bounds."""

    T: float = 10.0
    lam: float = 1.0
    r: float = 1.0
    b: float = 0.2
    q_soc: float = 1.0
    q_inf: float = 0.5
    fine: float = 1.0
    w_H: float = 1.0
    w_C: float = 2.2
    w_R: float = 0.0

    states = ("H", "C", "R")
    jumps = (("H", "C"), ("C", "H"), ("C", "R"), ("R", "H"))

    def best_control(self, u, mu):
        return best(stack(u[0] - u[1], u[1] - u[0]), 0)

    def rates(self, control, mu):
        lured, caught = self.q_inf * mu[1], self.b + self.q_soc * mu[0]
        return stack(self.lam * control[0] + lured, self.lam * control[1], caught, self.r)

    def cost(self, control, mu):
        return stack(-self.w_H, (self.b + self.q_soc * mu[0]) * self.fine - self.w_C, -self.w_R)


@dataclass(kw_only=True)
class BeachBar(Game):
    """On a ring, players want to be near the bar and away from crowds."""

    T: float = 2.0
    n: int = 10
    noise: float = 0.25
    smooth: Final[float] = 0.0

    control_bounds = (0.0, 1.0)

    @property
    def states(self):
        return [str(x) for x in range(self.n)]

    @property
    def jumps(self):
        return [(str(x), str((x + side) % self.n)) for side in (-1, 1) for x in range(self.n)]

    def best_control(self, u, mu):
        return best(-self.gains(u) - 1 / self.n, self.smooth)

    def rates(self, control, mu):
        return self.noise + control

    def cost(self, control, mu):
        distance = (torch.arange(self.n, device=mu.device) - self.n // 2).abs()[:, None, None]
        effort = self.sum_by_source(control / self.n + self.smooth * control**2 / 2)
        return distance + (mu + 1e-20).log() + effort


@dataclass(kw_only=True)
class RockPaperScissors(Game):
    T: float = 5.0
    stake: float = 1.0
    smooth: Final[float] = 0.0

    states = ("R", "P", "S")
    jumps = tuple(permutations(states, 2))
    control_bounds = (0.0, 1.0)

    def best_control(self, u, mu):
        return best(-self.gains(u), self.smooth)

    def rates(self, control, mu):
        return control

    def cost(self, control, mu):
        r, p, s = mu
        payoff = stack(2 * s - p, 4 * r - 2 * s, 6 * p - 3 * r)
        return self.sum_by_source(self.smooth * control**2 / 2) - self.stake * payoff


SOLVED = (
    *("sis_smooth", "rock_paper_scissors_smooth", "tiny_outbreak", "vaccination"),
    *("sis_mixed", "rock_paper_scissors_mixed", "beach_bar"),
)
"""The cases of tests/data/hard_games.json that need neither time in the game nor discounting."""


def arguments(case):
    """What `mfgflow.solve` takes first."""
    game = {"Epidemic": Epidemic, **globals()}[case["game"]](**case["constants"])
    return game, Infection() if case["kappa"] else Zero(), case["eta"], case["kappa"] or None
