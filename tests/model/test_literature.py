"""Correct games of kinds that the literature has, which the checker must pass."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import mfgflow
from mfgflow import Game, InputError, MfgflowWarning, check_game, stack
from mfgflow.games import Linear, Zero
from support import scipy_bvp

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")


@dataclass
class Entropy(Game):
    temperature: float = 0.2
    states, jumps, control_bounds = ("a", "b"), (("a", "b"), ("b", "a")), (0.0, math.inf)

    def rates(self, a, mu):
        return a

    def cost(self, a, mu):
        return self.temperature * (torch.xlogy(a, a) - a + 1) + mu


class EntropyExact(Entropy):
    def best_control(self, u, mu):
        return torch.exp((u - u.flip(0)) / self.temperature)


@pytest.mark.parametrize("kind", [Entropy, EntropyExact])
@pytest.mark.parametrize("temperature", [0.005, 0.2, 5])
def test_an_entropy_cost_passes(kind, temperature):
    assert check_game(kind(temperature), Linear()).monotone


@pytest.mark.parametrize("kind", [Entropy, EntropyExact])
def test_an_entropy_cost_against_scipy(kind):
    def slopes(u, mu):
        rates = np.exp((u - u[::-1]) / 0.2)
        return -(0.2 * (1 - rates) + mu), (rates * mu)[::-1] - rates * mu

    results = mfgflow.solve(kind(), Zero(), [0.9, 0.1])
    solved = scipy_bvp.equilibrium(slopes, lambda mu: 0 * mu, np.array([0.9, 0.1]), 1, 1e-8)
    for found, true in zip((results.u, results.mu), solved(results.t.numpy()), strict=True):
        assert abs(found[0].numpy() - true).max() < 1e-6


@dataclass
class Logit(Game):
    """At the rate 1 a player picks one of the three states, at a cost of entropy."""

    temperature: float = 0.3
    states = tuple("abc")
    jumps = tuple((x, y) for x in "abc" for y in "abc" if x != y)
    control_bounds = (0.0, 1.0)

    def choice(self, u):
        return torch.softmax(-u / self.temperature, 0)

    def best_control(self, u, mu):
        return self.choice(u).repeat(3, 1, 1)

    def rates(self, control, mu):
        return control[[1, 2, 3, 5, 6, 7]]

    def cost(self, control, mu):
        return self.temperature * torch.xlogy(control, control).unflatten(0, (3, 3)).sum(1) + mu


class OverflowingLogit(Logit):
    def choice(self, u):
        weights = torch.exp(-u / self.temperature)
        return weights / weights.sum(0)


@pytest.mark.parametrize("kind", [Logit, OverflowingLogit])
def test_a_softmax_passes_and_solves(kind):
    check_game(kind(temperature=0.01))
    results = mfgflow.solve(kind(), Zero(), [1 / 3] * 3)
    assert results.u[0, 0].tolist() == pytest.approx([1 / 3 - 0.3 * math.log(3)] * 3)


@pytest.mark.parametrize(
    ("base", "change"),
    [
        (Logit, {"choice": lambda game, u: Logit.choice(game, 1.1 * u)}),
        (EntropyExact, {"best_control": lambda g, u, mu: EntropyExact.best_control(g, -u, mu)}),
    ],
)
def test_a_wrong_softmax_or_exponential_is_still_refused(base, change):
    with pytest.raises(InputError, match="best_control is not the best"):
        check_game(type("Wrong", (base,), change)())


@dataclass
class Town(Game):
    """An infection spreads among those who are at home, and all may be away."""

    T: float = 20.0
    states = ("S", "I", "away")
    jumps = (("S", "I"), ("I", "S"))
    control_bounds, controls = (0.0, 1.0), 1

    def rates(self, a, mu):
        return stack(4 * (1 - a[0]) * mu[1] / (mu[0] + mu[1]), 1.0)

    def cost(self, a, mu):
        return stack(a[0] ** 2, 0.0, 0.0)


def test_a_ratio_within_a_group_that_may_be_empty():
    check_game(Town())
    results = mfgflow.solve(Town(), Zero(), [[0.45, 0.05, 0.5], [0.5, 0, 0.5]])
    true = solve_ivp(lambda t, i: 8 * i * (0.5 - i) - i, (0, 2), [0.05], rtol=1e-10, atol=1e-12)
    assert results.mu[0, 10, 1].item() == pytest.approx(true.y[0, -1], abs=1e-6)
    assert not results.mu[1, :, 1].any()
    with pytest.warns(MfgflowWarning, match="The mass in state S, I falls below 1e-20"):
        assert mfgflow.solve(Town(), Zero(), [0, 0, 1]).mu[0, -1].tolist() == [0, 0, 1]
