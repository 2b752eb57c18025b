"""Games that give only their rates and costs."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import mfgflow
from mfgflow import Game, InputError, MfgflowWarning, check_game, stack
from mfgflow.games import BeachBar, Family, Linear, Zero
from mfgflow.model.probes import probes
from support.hard_games import CASES, arguments, without_closed_form
from support.reference import CYBERSECURITY, QUADRATIC, errors
from support.reference import arguments as paper_arguments


@pytest.mark.parametrize(
    ("case", "bound"),
    [
        (QUADRATIC["clipped_rates"], 1e-6),
        (CYBERSECURITY["one_switch"], 5e-6),
        (CASES["lockdown"], 2e-6),
        (CASES["sis_smooth"], 2e-6),
        (CASES["rock_paper_scissors_mixed"], 4e-4),
    ],
    ids=lambda x: x["name"] if isinstance(x, dict) else "",
)
@pytest.mark.filterwarnings("error")
def test_reference_cases_without_a_closed_form(case, bound):
    game, *rest = (arguments if "game" in case else paper_arguments)(case)
    results = mfgflow.solve(without_closed_form(game), *rest, times=case["t"])
    assert max(errors(results, case)) < bound


def moving(effort, bounds=(0.0, 2.0), **more):
    """Three states and all six jumps, each at the rate of its own control."""

    def cost(game, a, mu):
        return effort(a[::2], a[1::2], torch) + mu

    namespace = {"states": tuple("abc"), "control_bounds": bounds, "cost": cost}
    namespace["jumps"] = tuple((x, y) for x in "abc" for y in "abc" if x != y)
    return type("Moving", (Game,), namespace | {"rates": lambda game, a, mu: a} | more)()


EFFORTS = {
    "quartic": lambda a, b, xp: a**4 + b**2 / 2,
    "entropy": lambda a, b, xp: a * xp.log(a + 1e-300) + b * xp.log(b + 1e-300),
    "poles": lambda a, b, xp: a - 0.2 * xp.log(a + 1e-300) - 0.2 * xp.log(2 - b + 1e-300),
    "kink": lambda a, b, xp: abs(a - 0.7) + a**2 + b**1.5,
    "coupled": lambda a, b, xp: (a + b) ** 2 + 0.02 * (a**2 + b**4),
    "concave": lambda a, b, xp: xp.sqrt(a + 0.1) - b**2 / 9,
    "two wells": lambda a, b, xp: 8 * ((a - 0.5) * (a - 1.4)) ** 2 + b**2,
    "a fixed cost": lambda a, b, xp: 0.3 * (a > 0) * (1 + 0 * a) + a**2 + b**2,
}


@pytest.mark.parametrize("name", EFFORTS)
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_no_point_of_a_fine_search_is_better(name):
    game, effort = moving(EFFORTS[name]), EFFORTS[name]
    check_game(game)
    u, mu, _ = probes(game)
    control, gains = game.best_control(u, mu)[:2].flatten(1).T, game.gains(u)[:2].flatten(1).T
    grid = np.stack(np.meshgrid(*[np.linspace(0, 2, 201)] * 2)).reshape(2, -1)
    for found, gain in zip(control.numpy()[::5], gains.numpy()[::5], strict=True):

        def total(x, gain=gain):
            return effort(*x, np) + gain @ x

        best = minimize(total, grid[:, total(grid).argmin()], bounds=[(0, 2)] * 2, tol=1e-14)
        assert total(found) <= best.fun + 1e-9


@pytest.mark.parametrize(
    ("name", "closed"),
    [
        ("entropy", lambda gains: (-gains - 1).exp().clamp(max=2)),
        ("quartic", None),
    ],
)
def test_the_solution_is_that_of_the_closed_form(name, closed):
    def best_control(game, u, mu):
        gains = game.gains(u)
        if closed:
            return closed(gains)
        cubic, linear = (-gains[::2] / 4).clamp(0, 8) ** (1 / 3), (-gains[1::2]).clamp(0, 2)
        return torch.stack([cubic, linear], 1).flatten(0, 1)

    games = moving(EFFORTS[name]), moving(EFFORTS[name], best_control=best_control)
    found, exact = (mfgflow.solve(g, Linear(), [0.7, 0.2, 0.1], [3, 0, 1]) for g in games)
    assert (found.u - exact.u).abs().max() < 1e-6 and (found.mu - exact.mu).abs().max() < 1e-6


@pytest.mark.parametrize("name", ["coupled", "entropy"])
def test_the_control_is_differentiable(name):
    game = moving(EFFORTS[name])
    u = torch.tensor([1.5, 0.01, 0.0], dtype=torch.float64).view(3, 1, 1).requires_grad_()
    mu = torch.full_like(u, 1 / 3).detach()
    assert torch.autograd.gradcheck(lambda u: game.best_control(u, mu), u, eps=1e-5, atol=1e-4)


def test_a_cost_need_not_be_finite_on_its_bound():
    game = moving(lambda a, b, xp: a * a.log() - a + b - 0.2 * b.log(), (0, 5))
    check_game(game)
    u, mu, _ = probes(game)
    control, gains = game.best_control(u, mu), game.gains(u)
    assert (control[::2] - (-gains[::2]).exp().clamp(max=5)).abs().max() < 1e-8
    assert (control[1::2] - 0.2 / (1 + gains[1::2]).clamp_min(0.04)).abs().max() < 1e-8


def test_an_affine_cost_is_bang_bang_and_a_bound_may_be_infinite():
    family = Family(moving(lambda a, b, xp: 0.1 * a + 0.2 * b), Zero())
    assert family.model.traits.bang_bang
    free = moving(lambda a, b, xp: (a**2 + b**2) / 2, (0, float("inf")))
    u, mu, _ = probes(free)
    assert (free.best_control(u, mu) - (-free.gains(u)).clamp_min(0)).abs().max() < 1e-8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": None}, "must define best_control, or control_bounds"),
        ({"bounds": (1, 0)}, "must be two numbers"),
        ({"bounds": (-1.0, 1.0)}, "can be negative.*Narrow control_bounds"),
        ({"effort": lambda a, b, xp: -a * b}, "not convex in controls that are coupled"),
        ({"effort": lambda a, b, xp: a + b, "bounds": (0, float("inf"))}, "no least value"),
        ({"effort": lambda a, b, xp: a[0] ** 2 + b**2}, r"control\[0\] acts in several states"),
        ({"effort": lambda a, b, xp: xp.from_numpy(a.numpy())}, "Autograd cannot follow"),
    ],
)
def test_what_cannot_be_minimised_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        check_game(moving(**{"effort": EFFORTS["quartic"]} | changes))


@dataclass(kw_only=True)
class BareLog(BeachBar):
    def cost(self, control, mu):
        return super().cost(control, 1 + 0 * mu) + mu.log()


def test_a_cost_may_be_infinite_at_an_empty_state():
    assert check_game(BareLog(n=3, smooth=1)).monotone
    bare, safe = (mfgflow.solve(g(n=3, smooth=1), Zero(), [1, 0, 0]) for g in (BareLog, BeachBar))
    assert (bare.u - safe.u).abs().max() < 1e-5
    stuck = moving(lambda a, b, xp: 0, rates=lambda g, a, mu: 0 * a, cost=lambda g, a, mu: mu.log())
    with pytest.warns(MfgflowWarning, match="The mass in state c falls below 1e-20"):
        mfgflow.solve(stuck, Zero(), [0.5, 0.5, 0])


def test_a_control_may_be_left_unused():
    """One control a jump is the default, and here the second jump has a fixed rate."""

    class Plain(mfgflow.games.Epidemic):
        best_control = Game.best_control

        def cost(self, control, mu):
            return stack(2 * (1 - control[0]) ** 2, 1.0, 0.0)

    games = Plain(), mfgflow.games.Epidemic()
    found, exact = (mfgflow.solve(game, Zero(), [0.9, 0.1, 0]).u for game in games)
    assert (found - exact).abs().max() < 1e-8
