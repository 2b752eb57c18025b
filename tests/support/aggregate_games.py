"""Two games in which the players' controls act on each other through an aggregate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfgflow import Game, stack
from mfgflow.games import Grid, Linear


@dataclass
class Traders(Game):
    """Their sales move the price, after Cardaliaguet and Lehalle."""

    n: int = 11
    T: float = 5.0

    grid = cached_property(lambda self: Grid(self.n, low=-6, high=14))
    states = cached_property(lambda self: self.grid.states)
    jumps = cached_property(lambda self: self.grid.jumps)
    continuous_control = True

    @property
    def control_bounds(self):
        return (0,) * self.n + (-200,) * self.n, (200,) * self.n + (0,) * self.n

    def best_control(self, u, mu):
        return (2.5 * self.grid.best_velocity(u)).clamp(-200, 200)

    def aggregate(self, control, mu):
        return (mu * self.grid.sum_by_state(control)).sum(0, keepdim=True)

    def rates(self, control, mu):
        return self.grid.rates(control)

    def cost(self, control, mu, q):
        x = self.grid.x(mu)
        return 0.2 * self.grid.sum_by_state(control**2) + x * (0.1 * x - 0.4 * q[0])


@dataclass
class Care(Game):
    """An endemic disease, against which care costs more while many others take it."""

    T: float = 8.0
    discount_rate: float = 0.1

    states, jumps = ("S", "I", "R"), (("S", "I"), ("I", "R"), ("R", "S"))
    controls, control_bounds = 1, (0.0, 1.0)

    def aggregate(self, control, mu):
        return mu[:1] * control

    def rates(self, control, mu):
        return stack(0.01 + 1.5 * mu[1] * (1 - control[0]), 0.4, 0.1)

    def cost(self, control, mu, q):
        return stack(control[0] * (control[0] / 2 + 0.3 * q[0]), 1 + mu[1], 0.0)


def traders_query(n):
    """What `mfgflow.solve` takes first, for traders who hold about 10 and must end near 0."""
    x = Traders(n=n).grid.coordinates[0]
    holdings = np.exp(-((x - 10) ** 2) / 2)
    return Traders(n=n), Linear(), holdings / holdings.sum(), 2.5 * x**2
