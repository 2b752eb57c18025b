"""One small game, and ways of writing it that hide a slope from autograd."""

from dataclasses import dataclass

import numpy as np
import torch

from mfgflow import Game

ETA = [0.7, 0.2, 0.1]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def difference(function, x, step=1e-3):
    with torch.no_grad():
        return float(function(x + step) - function(x - step)) / (2 * step)


@dataclass
class Triangle(Game):
    """Players move on round three states, to get away from the others."""

    k: float = 1.0
    states = ("a", "b", "c")
    jumps = (("a", "b"), ("b", "c"), ("c", "a"))
    control_bounds = (0.0, 3.0)

    def best_control(self, u, mu):
        return (-self.gains(u)).clamp(0, 3)

    def rates(self, control, mu):
        return control

    def congestion(self, mu):
        return 2 * mu

    def cost(self, control, mu):
        return control**2 / 2 + self.k * self.congestion(mu)


class Derived(Triangle):
    best_control = Game.best_control


class Tabulated(Triangle):
    def congestion(self, mu):
        return mu.new_tensor(np.interp(mu.detach().numpy(), [0, 1], [0, 2]))


class Undetached(Triangle):
    """NumPy raises an error for a tracked mu."""

    def rates(self, control, mu):
        return control * torch.from_numpy(1 - mu.numpy() / 2)

    def best_control(self, u, mu):
        return (-self.gains(u) * (1 - mu / 2)).clamp(0, 3)


class Bisected(Triangle):
    def best_control(self, u, mu):
        control = torch.zeros_like(u)
        for halving in range(1, 45):
            trial = control + 3 / 2**halving
            control = torch.where(trial + self.gains(u) < 0, trial, control)
        return control


def with_congestion(function, base=Triangle):
    """The game whose congestion is this function of mu."""
    return type("Own", (base,), {"congestion": lambda self, mu: function(mu)})()
