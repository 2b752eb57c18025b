from dataclasses import dataclass

import numpy as np
import pytest
import torch

from mfgflow import Actions, Game, InputError, MfgflowWarning, check_game, solve, stack
from mfgflow.games import Charging, Family, Linear, Zero
from mfgflow.solver.response import respond
from support import scipy_bvp
from support.reference import QUESTIONS, gap

CASE = QUESTIONS["charging"]


class Unsolved(Charging):
    best_control = Game.best_control


@pytest.mark.parametrize("game", [Charging, pytest.param(Unsolved, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("error")
def test_the_reference_case(game):
    results = solve(game(), Linear(), CASE["eta"], CASE["kappa"], times=11)
    assert gap(results, CASE, "u", "mu", "q") < 2e-6 and results.exploitability < 1e-10


@dataclass
class Exit(Game):
    """Players leave at the rate a, and pay a^2 / 2 + a q."""

    states, jumps = ("in", "out"), (("in", "out"),)
    control_bounds = (0.0, 10.0)

    def aggregate(self, control, mu):
        return control * mu[0]

    def rates(self, control, mu):
        return control

    def cost(self, control, mu, q):
        return stack(control[0] ** 2 / 2 + control[0] * q[0], 0.0)


def test_the_exploitability_holds_q_fixed():
    """The crowd plays a wrong u. One player's best response to its q comes from SciPy."""
    from scipy.integrate import solve_ivp

    family = Family(Exit(), Linear())
    problem = family.problem(family.domain.parameters([1, 0], [2, 0]))
    wrong = torch.tensor([3.0, 0.0], dtype=torch.float64)[:, None, None]
    found = respond(problem, lambda t: wrong + 0 * t, 1e-8).exploitability

    options = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    mass = solve_ivp(lambda _, m: -3 * m / (1 + m), (0, 1), [1.0], **options).sol

    def backward(t, y):
        a = 3 / (1 + mass(t)[0])
        q = a * mass(t)[0]
        return [a * y[0] - a**2 / 2 - a * q, max(y[1] - q, 0) ** 2 / 2]

    played, best = solve_ivp(backward, (1, 0), [2.0, 2.0], **options).y[:, -1]
    assert found.item() == pytest.approx(played - best, abs=1e-7)


@dataclass
class Meetings(Game):
    """The rate of infection follows the contacts of the ill, and their cost all contacts."""

    beta: float = 2.0

    states, jumps = ("S", "I"), (("S", "I"), ("I", "S"))
    continuous_control = True

    def aggregate(self, control, mu):
        return stack(control[1] * mu[1], (control * mu).sum(0))

    def best_control(self, u, mu, q):
        return stack(1 - self.beta * q[0] * (u[1] - u[0]) / 4, 1 + 0 * q[0]) - q[1] / 8

    def rates(self, control, mu, q):
        return stack(self.beta * control[0].abs() * q[0], 0.5)

    def cost(self, control, mu, t, q):
        return 2 * (1 - control) ** 2 + control * q[1] / 2 + stack(0 * t, 1 + t)


@pytest.mark.slow
def test_two_aggregates_in_rates_and_costs_with_time_against_scipy():
    def slopes(y, mu):
        """The clock rides along as a third state. The controls solve two linear equations."""
        gain, (s, i, t) = y[1] - y[0], mu
        matrix = np.array([[1 + s / 8, i / 8 + gain * i / 2], [s / 8, 1 + i / 8]])
        a, b = np.linalg.solve(matrix.transpose(2, 0, 1), np.ones((len(s), 2, 1)))[..., 0].T
        rate, total = 2 * a * b * i, a * s + b * i
        costs = [2 * (1 - x) ** 2 + x * total / 2 for x in (a, b)]
        flux = rate * s - i / 2
        du = [costs[0] + rate * gain, costs[1] + 1 + t - gain / 2, 0 * t]
        return -np.array(du), np.array([-flux, flux, 1 + 0 * t])

    true = scipy_bvp.equilibrium(slopes, np.zeros_like, np.array([0.7, 0.3, 0]), 1, 1e-8)
    beta = torch.tensor([2.0, 2.002, 1.998], dtype=torch.float64, requires_grad=True)
    results = solve(Meetings(), Zero(), [0.7, 0.3], constants={"beta": beta}, check_game=False)
    for found, exact in zip((results.u, results.mu), true(results.t.numpy()), strict=True):
        assert abs(found[0].detach().numpy() - exact[:, :2]).max() < 1e-6
    loss = results.mu[:, -1, 1] + results.q[:, 50, 0]
    loss[0].backward()
    assert beta.grad[0] == pytest.approx((loss[1] - loss[2]).item() / 0.004, rel=1e-4)


def test_what_an_aggregate_refuses():
    class Affine(Exit):
        def cost(self, control, mu, q):
            return stack(control[0] * q[0], 0.0)

    class Few(Exit):
        actions = Actions(0, 1)

    class Flat(Exit):
        def aggregate(self, control, mu):
            return control[0] * mu[0]

    for game, cause in (
        (Affine, "quadratic term"),
        (Few, "cannot have actions"),
        (Flat, "aggregate returned shape"),
    ):
        with pytest.raises(InputError, match=cause):
            check_game(game())
    with pytest.raises(InputError, match="quadratic term"):
        solve(Affine(), Zero(), [1, 0], check_game=False)


def test_a_game_may_have_these_names_for_something_else():
    class Older(Exit):
        actions, populations, grid = ("stay", "go"), (3, 4), 7

        def aggregate(self):
            raise AssertionError

        def cost(self, control, mu):
            return stack(control[0] ** 2 / 2, 0.0)

    class Timed(Exit):
        aggregate = None

        def cost(self, control, mu, q):
            return stack(control[0] ** 2 / 2, 0.0) + q

    results = solve(Older(), Linear(), [1, 0], [2, 0])
    assert results.q is None and results.u[0, 0, 0].item() == pytest.approx(1)
    with pytest.warns(MfgflowWarning, match="q is given the time"):
        assert solve(Timed(), Zero(), [1, 0]).u[0, 0, 1].item() == pytest.approx(0.5)


def test_several_aggregates_that_agree_with_their_control_warn():
    class Fashion(Exit):
        control_bounds = (0.0, 1.0)

        def cost(self, control, mu, q):
            return stack(control[0] ** 2 / 2 + control[0] * (1 - 3 * q[0]), 0.0)

    with pytest.warns(MfgflowWarning, match="several q"):
        Family(Fashion(), Zero())


def test_likely_slips_warn():
    class Price(Exit):
        def cost(self, control, mu, price):
            return stack(control[0] ** 2 / 2 + control[0] * price, 0.0)

    class Listed(Exit):
        actions = (0.0, 1.0)

    for game, cause in ((Price, "name it q"), (Listed, "write actions = Actions")):
        with pytest.warns(MfgflowWarning, match=cause):
            check_game(game())


def test_an_aggregate_that_follows_another_beyond_a_kink():
    """The second control is -10 whatever q is. The first rises steeply once that mean is below
    -6, so the step that settles the second aggregate raises the residual of the first."""

    class Follower(Game):
        T, states, jumps, controls = 1.0, ("in", "out"), (("in", "out"),), 2

        def best_control(self, u, mu, q):
            return stack(slope * (-q[1] - 6).clamp_min(0), -10.0)

        def aggregate(self, control, mu):
            calls[slope] += 1
            return control

        def rates(self, control, mu):
            return stack(1 + 0 * mu[0])

        def cost(self, control, mu, q):
            gaps = control - self.best_control(None, mu, q)
            return stack(gaps.square().sum(0), 0.0)

    calls = dict.fromkeys((0.1, 60, 6000), 0)
    for slope in calls:
        q = solve(Follower(), Zero(), [1, 0], check_game=False).q[0]
        assert q.numpy() == pytest.approx(np.tile([4 * slope, -10], (len(q), 1)))
    assert max(calls.values()) < 2 * calls[0.1], calls
