"""Derivatives exactly on a kink or a floor, where the slope of `clamp` differs between torches."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError
from mfgflow.games import Conformity, Crowd, Herding, Pension, Savings, Zero
from mfgflow.networks.gauss import GaussGrid
from mfgflow.networks.linear import piecewise_chebyshev
from support.triangle import Triangle, difference, tensor

pytestmark = pytest.mark.filterwarnings("ignore:Over .* of the households")
SAVINGS = {"n": 4, "max_wealth": 2, "T": 1}


def slope(function, x):
    return torch.autograd.grad(function(x := tensor(x)), x)[0].item()


@dataclass(kw_only=True)
class Windy(Crowd):
    wind: float = 0.0

    def rates(self, control, mu):
        return super().rates(control, mu) + self.grid.rates(self.wind + 0 * mu)


def test_a_drift_of_zero_on_a_grid_has_the_mean_of_its_two_slopes():
    def mass(wind):
        eta = np.arange(1, 7) / 21
        return mfgflow.solve(Windy(n=6, T=0.2), Zero(), eta, constants={"wind": wind}).mu[0, -1, 0]

    assert slope(mass, 0.0) == pytest.approx(difference(mass, 0.0), rel=1e-3)


def test_two_opinions_of_equal_weight_answer_to_a_small_lead():
    def mass(lead):
        eta = torch.stack([0.5 + lead, 0.5 - lead])
        return mfgflow.solve(Herding(T=0.2), Conformity(), eta, 1).mu[0, -1, 0]

    assert slope(mass, 0.0) == pytest.approx(difference(mass, tensor(0.0)), rel=1e-3)


class Apart(Triangle):
    """Nobody moves, and everybody pays for the mass of the last state."""

    def rates(self, control, mu):
        return 0 * control

    def best_control(self, u, mu):
        return 0 * u

    def cost(self, control, mu):
        return control**2 / 2 + mu[2:]


@pytest.mark.parametrize("planner", [False, True])
def test_an_empty_state_keeps_its_part_in_the_flow_and_in_the_social_cost(planner):
    def results(mass):
        eta = torch.stack([0.8 - mass, 0.2 + 0 * mass, mass])
        return mfgflow.solve(Apart(T=2), Zero(), eta, planner=planner)

    assert slope(lambda x: results(x).mu[0, -1, 2], 0.0) == pytest.approx(1)
    assert slope(lambda x: results(x).social_cost[0], 0.0) == pytest.approx(2)


@pytest.mark.parametrize("t", [0.0, 1.0, 3.0])
def test_a_function_of_pieces_has_one_slope_on_each_edge(t):
    edges = [0.0, 1.0, 3.0]
    grid = GaussGrid(edges, 4, torch.device("cpu"))
    assert slope(lambda x: (grid.t**2 @ grid.to(x[None])).sum(), t) == pytest.approx(2 * t)
    # The first polynomial of each piece runs from -1 to 1, so that these two add up to t.
    weights = torch.tensor([1.5, 0.5, 0, 1, 0], dtype=torch.float64)
    assert slope(lambda x: piecewise_chebyshev(x, edges, 5) @ weights, t) == pytest.approx(1)


def test_the_planner_of_savings_values_each_state_at_its_marginal_social_cost():
    """Some households consume just their income, on the kink between saving and spending."""
    eta, move = np.full(8, 1 / 8), np.eye(8)[0] - np.eye(8)[3]
    etas = [eta, eta + 1e-3 * move, eta - 1e-3 * move]
    plans = mfgflow.solve(Savings(**SAVINGS), Pension(), etas, 1, planner=True)
    marginal = (plans.social_cost[1] - plans.social_cost[2]).item() / 2e-3
    assert plans.u[0, 0].numpy() @ move == pytest.approx(marginal, rel=1e-4)


class Consuming(Savings):
    def _consumed(self, control, mu):
        return control


def test_a_planner_refuses_a_control_on_a_kink_that_moves_with_mu():
    with pytest.raises(InputError, match="kink or a limit that moves with mu"):
        mfgflow.solve(Consuming(**SAVINGS), Pension(), [1 / 8] * 8, 1, planner=True)
    with pytest.raises(InputError, match="kink or a limit that moves with mu"):
        mfgflow.stationary(Consuming(n=4, max_wealth=2), planner=True)
