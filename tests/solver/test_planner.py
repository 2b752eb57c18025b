from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mfgflow
from mfgflow import InputError, solve
from mfgflow.games import (
    SIS,
    Charging,
    Conformity,
    Epidemic,
    Herding,
    Infection,
    Linear,
    LinearCongestion,
    Quadratic,
    Zero,
)
from mfgflow.solver import planner
from support.reference import QUESTIONS, gap

ETA = [0.95, 0.05, 0]


def test_the_reference_epidemic():
    case = QUESTIONS["planned_epidemic"]
    plan = solve(Epidemic(), Infection(), case["eta"], case["kappa"], times=11, planner=True)
    assert gap(plan, case, "mu", "social_cost") < 1e-6 and plan.exploitability < 1e-9
    assert plan.social_cost < solve(Epidemic(), Infection(), ETA, 2).social_cost - 0.01


@pytest.mark.slow
def test_against_direct_optimisation_of_the_control():
    """The contact is linear between 21 times, and the flow and its cost come from Runge-Kutta."""
    game, steps = Epidemic(infection_cost=2, discount_rate=0.1), 40
    t, h = np.linspace(0, game.T, 21), game.T / steps

    def costs(contacts):
        def slope(now, y):
            a = np.array([np.interp(now, t, row) for row in contacts])
            ill, paid = a * y[0] * y[1], 2 * (1 - a) ** 2 * y[0] + 2 * y[1]
            return np.array([-ill, ill - 0.3 * y[1], np.exp(-0.1 * now) * paid])

        y = np.tile([[0.95], [0.05], [0]], len(contacts))
        for now in h * np.arange(steps):
            k1 = slope(now, y)
            k2 = slope(now + h / 2, y + h / 2 * k1)
            k3 = slope(now + h / 2, y + h / 2 * k2)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(now + h, y + h * k3))
        return y[2] + np.exp(-1) * 3 * y[1]

    def with_gradient(contact):
        values = costs(contact + 1e-7 * np.eye(22, 21, -1))
        return values[0], (values[1:] - values[0]) / 1e-7

    best = minimize(with_gradient, np.ones(21), jac=True, bounds=[(0, 1)] * 21, tol=1e-11)
    plan = solve(game, Infection(), ETA, 3, times=21, control=True, planner=True)
    assert plan.social_cost.item() == pytest.approx(best.fun, abs=2e-5)
    assert abs(plan.control.flatten().numpy() - best.x).max() < 1e-2


def test_a_linear_congestion_counts_twice_in_the_run_and_at_the_end():
    class Twice(LinearCongestion):
        def __call__(self, game, kappa, mu):
            return kappa + 2 * mu

    game, inputs = Quadratic(b=0.5, discount_rate=0.3), ([[0.7, 0.3, 0], [0, 0, 1]], [0, 1, 0.5])
    plan = solve(game, LinearCongestion(), *inputs, planner=True)
    twice = solve(replace(game, congestion=2), Twice(), *inputs)
    assert (plan.mu - twice.mu).abs().max() < 1e-6 and (plan.u - twice.u).abs().max() < 1e-6


def test_without_a_crowd_the_plan_costs_what_the_equilibrium_does():
    game = Quadratic(congestion=0, discount_rate=0.4), Linear(), [0.7, 0.3, 0], [0, 1, 2]
    assert solve(*game, planner=True).social_cost == pytest.approx(solve(*game).social_cost)


@pytest.mark.slow
def test_a_linear_price_counts_twice():
    case = QUESTIONS["charging"]
    plan = solve(Charging(slope=1), Linear(), case["eta"], case["kappa"], times=11, planner=True)
    assert gap(plan, case, "mu", "q") < 2e-6 and plan.exploitability < 1e-9


@pytest.mark.slow
def test_the_cheapest_of_several_plans_is_kept():
    """The majority holds the first opinion, and the bias makes the second one cheaper."""
    game = Herding(), Conformity(), [0.6, 0.4], 0.3
    plan, others = solve(*game, planner=True, start=[1, 0]), mfgflow.equilibria(*game, starts=6)
    assert len(others.u) > 1 and plan.mu[0, -1, 1] > 0.8
    assert plan.social_cost < others.social_cost.min()


@pytest.mark.slow
def test_a_gain_beyond_a_flat_cost_is_found():
    """Nobody gains by leaving alone, and a constant rate of 1 already costs less than staying."""

    class Full(mfgflow.Game):
        states, jumps, control_bounds = ("in", "out"), (("in", "out"),), (0.0, 5.0)

        def rates(self, control, mu):
            return control

        def cost(self, control, mu):
            return mfgflow.stack(control[0] ** 2 / 2, 0.0) + 2 * torch.sigmoid(30 * (mu[0] - 0.6))

    t = np.linspace(0, 2, 2001)
    inside = 0.9 * np.exp(-t)
    leaving = np.trapezoid(inside / 2 + 2 / (1 + np.exp(18 - 30 * inside)), t)
    assert solve(Full(T=2), Zero(), [0.9, 0.1], planner=True).social_cost < leaving < 2


def test_plans_that_gain_less_than_the_tolerance_are_converged():
    rng, game = np.random.default_rng(0), Epidemic(T=2)
    susceptible, infected = 0.99 * rng.random(32), 10 ** rng.uniform(-9, -4, 32)
    games = np.c_[susceptible, infected, 1 - susceptible - infected], rng.uniform(0, 5, 32)
    plan, selfish = (solve(game, Infection(), *games, planner=x) for x in (True, False))
    assert plan.converged.all() and (plan.social_cost - selfish.social_cost).max() < 1e-8


@pytest.mark.slow
def test_a_plan_that_costs_more_than_the_equilibrium_is_not_converged(monkeypatch):
    true = planner.social_cost
    monkeypatch.setattr(planner, "social_cost", lambda x, y: true(x, y) + x.model.planner)
    with pytest.raises(mfgflow.ConvergenceError, match="costs more"):
        solve(Epidemic(), Infection(), ETA, 2, planner=True)


@pytest.mark.slow
def test_a_mixed_plan_is_the_limit_of_smooth_ones():
    sharp, smooth = (
        solve(SIS(T=12, smooth=x, discount_rate=0.1), Zero(), [0.8, 0.2], planner=True)
        for x in (0, 0.01)
    )
    assert sharp.mixed and sharp.exploitability < 1e-5
    assert 0 < smooth.social_cost - sharp.social_cost < 0.01 / 2 * 12


@pytest.mark.slow
@pytest.mark.parametrize("is_planned", [False, True])
def test_the_gradient_of_the_social_cost(is_planned):
    def cost(rate):
        given = {"infection_rate": rate}
        return solve(
            Epidemic(discount_rate=0.1), Infection(), ETA, 2, constants=given, planner=is_planned
        ).social_cost

    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    cost(rate).backward()
    assert rate.grad == pytest.approx(float(cost(1.002) - cost(0.998)) / 0.004, rel=2e-4)


@pytest.mark.slow
def test_an_operator_of_plans(tmp_path, undrawn):
    game = Quadratic(b=0.5, congestion=3), Linear()
    options = {"n_samples": 200, "max_epochs": 30, "data": {"n_test": 8}, "folder": tmp_path}
    run = mfgflow.train(*game, planner=True, **options)
    query = [0.6, 0.3, 0.1], [0.2, 0.5, 0.8]
    learned = mfgflow.load(tmp_path).predict(*query, exploitability=True)
    plan, equilibrium = (solve(*game, *query, planner=x) for x in (True, False))
    assert (learned.u - plan.u).abs().max() < 0.01 < 0.5 < (learned.u - equilibrium.u).abs().max()
    assert learned.error_estimate < 0.02 and run.metrics["test/exploitability"] < 1e-4
    with pytest.raises(InputError, match="settings"):
        mfgflow.train(*game, **options)


@dataclass
class Detached(Epidemic):
    def cost(self, control, mu):
        return super().cost(control, mu) + mu.detach()


@dataclass
class Capacity(Epidemic):
    def cost(self, control, mu):
        return super().cost(control, mu) + 0.01 * (mu[2] > 0.3)


class MeanPower(Charging):
    def aggregate(self, control, mu):
        return super().aggregate(control, mu) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "options", "cause"),
    [
        (Detached(), {}, "autograd cannot follow"),
        (Capacity(T=7), {}, "crosses a level"),
        (MeanPower(), {}, "linear in mu"),
        (Epidemic(), {"solver": "euler"}, "cannot plan"),
    ],
)
def test_what_a_planner_refuses(game, options, cause):
    eta = np.pad(ETA, (0, len(game.states) - 3))
    with pytest.raises(InputError, match=cause):
        solve(game, Zero(), eta, planner=True, check_game=False, **options)
