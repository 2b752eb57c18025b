import shutil
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError
from mfgflow.games import (
    Constant,
    Cybersecurity,
    Epidemic,
    Family,
    Game,
    Infection,
    Linear,
    LinearCongestion,
    Lockdown,
    Quadratic,
    stack,
)
from mfgflow.solver.response import respond
from support.hard_games import without_closed_form
from support.reference import QUADRATIC, errors

GAME = {"eta": [0.2, 0.3, 0.5], "kappa": [0.1, 0.5, 0.9]}


def test_predictions_match_the_reference_and_the_solver(trained):
    case, operator = QUADRATIC["d3"], mfgflow.load(trained)
    asked = {"times": case["t"], "rates": True, "control": True, "exploitability": True}
    results = operator.predict(case["eta"], case["kappa"], **asked)
    assert max(errors(results, case)) < 3e-5
    true = mfgflow.solve(
        operator.family.game, operator.family.terminal_cost, case["eta"], case["kappa"], **asked
    )
    assert (results.rates - true.rates).abs().max() < 1e-5
    assert torch.equal(results.control, results.rates)
    assert 0 <= results.exploitability < 1e-9


@pytest.mark.parametrize("field", ["u", "mu"])
def test_gradients_match_the_solvers_differences(trained, field):
    operator = mfgflow.load(trained)
    point = torch.tensor([*GAME["eta"], *GAME["kappa"], 0.0, 0.3, 0.9], dtype=torch.float64)
    move = torch.tensor([1, -0.5, -0.5, 0.3, -1, 0.5, 0, 1, -1], dtype=torch.float64)

    def total(solve, x):
        values = getattr(solve(x[:3], x[3:6], times=x[6:]), field)
        return (values * torch.tensor([1.0, -2, 0.5])).sum()

    def exact(*game, **options):
        return mfgflow.solve(operator.family.game, operator.family.terminal_cost, *game, **options)

    (gradient,) = torch.autograd.grad(total(operator.predict, point.requires_grad_()), point)
    for part in (slice(0, 3), slice(3, 6), slice(6, 9)):
        step = torch.zeros_like(move)
        step[part] = 1e-3 * move[part]
        difference = (total(exact, point + step) - total(exact, point - step)) / 2
        assert (gradient @ step).item() == pytest.approx(difference.item(), rel=2e-3)


@dataclass(kw_only=True)
class Commute(Game):
    """Moving pays while the other place is empty enough, so the switch depends on mu."""

    toll: Constant = 1.0
    states = ("here", "there")
    jumps = (("here", "there"), ("there", "here"))

    def best_control(self, u, mu):
        return stack((self.toll * mu[1] + u[1] - u[0] < 0).double())

    def rates(self, control, mu):
        return stack(2 * control[0], 0.0)

    def cost(self, control, mu):
        return stack(2 * control[0] * self.toll * mu[1], 0.0)


@pytest.mark.parametrize(
    ("game", "cost", "constant", "eta", "kappa"),
    [
        (Quadratic(), LinearCongestion(), "b", [0.2, 0.3, 0.5], [0.1, 0.5, 0.9]),
        (Epidemic(), Infection(), "infection_rate", [0.8, 0.1, 0.1], [1.0]),
        pytest.param(
            Cybersecurity(), Infection(), "rho", [0.1, 0.2, 0.3, 0.4], [7.0], marks=pytest.mark.slow
        ),
        (Commute(), Linear(), "toll", [0.9, 0.1], [0.9, 0.3]),
        (Lockdown(), Infection(), "start", [0.8, 0.1, 0.1], [10.0]),
        (without_closed_form(Epidemic()), Infection(), "distancing_cost", [0.8, 0.1, 0.1], [1.0]),
    ],
    ids=[
        "smooth",
        "rates with a constant",
        "switches",
        "a switch that depends on mu",
        "a break",
        "no closed form",
    ],
)
def test_the_flows_gradient_matches_differences(game, cost, constant, eta, kappa):
    family, d = Family(game, cost, {constant: None}), len(eta)
    t = torch.linspace(0, game.T, 12, dtype=torch.float64)
    middle = torch.linspace(1, -1, d, dtype=torch.float64)[:, None, None]

    def flow(x):
        def value(t):  # any smooth function will do
            level = cost(game, x[d:-1, None, None], torch.zeros(d, 1, 1))
            return level + 0.1 * middle * (torch.sin(5 * torch.atleast_2d(t) / game.T) - x[d] / 10)

        return respond(family.problem(x[None]), value, 1e-10, score=False)[0].at(t)[:, 0]

    point = torch.tensor([*eta, *kappa, getattr(game, constant)], dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(flow, point)
    axes = torch.eye(len(point), dtype=torch.float64)
    for move in (axes[0] - axes[1], axes[d], axes[-1]):
        with torch.no_grad():
            difference = (flow(point + 1e-3 * move) - flow(point - 1e-3 * move)) / 2e-3
        assert difference.abs().max() > 1e-3
        assert (jacobian @ move - difference).abs().max() < 1e-3 * difference.abs().max()


def test_leaving_the_box_warns(trained):
    with pytest.warns(mfgflow.MfgflowWarning, match=r"kappa in \[0, 1\]\): game 2"):
        mfgflow.load(trained).u(GAME["eta"], [[0, 0, 1], [0, 0, 1.5]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eta": [0.5, 0.5]}, "eta needs 3 number"),
        ({"eta": [0.5, 0.5, 0.5]}, "sums to 1.5"),
        ({"eta": [1.5, -0.5, 0]}, "negative"),
        ({"kappa": [0, np.nan, 0]}, "not finite"),
        ({"kappa": None}, "kappa is missing"),
        ({"eta": [[1, 0, 0]] * 2, "kappa": [[0, 0, 0]] * 3}, "disagree on the number of games"),
        ({"times": [0, 2.0]}, "from 0 to T"),
        ({"constants": {"b": 3}}, "not a varied constant"),
    ],
)
def test_wrong_games_are_refused(trained, change, message):
    with pytest.raises(InputError, match=message):
        mfgflow.load(trained).predict(**GAME | change)


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("weights.safetensors", lambda b: b[:-4] + b"1234", "weights.safetensors is damaged"),
        ("operator.json", lambda b: b[:50], "operator.json is damaged"),
        (
            "operator.json",
            lambda b: b.replace(b'"equivariant"', b'"os.system"'),
            "operator.json is damaged",
        ),
        ("operator.json", lambda b: b.replace(b'"b": 4', b'"b": 5'), "operator.json is damaged"),
        (
            "operator.json",
            lambda b: b.replace(b'"format_version": 3', b'"format_version": 5'),
            "Upgrade mfgflow",
        ),
    ],
)
def test_damaged_and_newer_operators_are_refused(trained, tmp_path, file, damage, message):
    shutil.copytree(trained / "operator", tmp_path / "operator")
    path = tmp_path / "operator" / file
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        mfgflow.load(tmp_path)


def test_times_for_each_game_are_refused(trained):
    operator, etas = mfgflow.load(trained), [GAME["eta"]] * 2
    parts = operator.family.game, operator.family.terminal_cost
    for answer in (operator.predict, operator.u, partial(mfgflow.solve, *parts)):
        for times in ([[0.1], [0.9]], [[0.1, 0.2, 0.3], [0.7, 0.8, 0.9]]):
            with pytest.raises(InputError, match="all games share their times"):
                answer(etas, GAME["kappa"], times=times)
    assert operator.u(etas, GAME["kappa"], times=[[0.1, 0.9]]).shape == (2, 2, 3)


def final_mass(game, cost, eta):
    """The first state's mass at T as a function of one number, under a smooth u."""
    family, d = Family(game, cost), len(eta)
    shape = torch.linspace(1, -1, d, dtype=torch.float64)[:, None, None]

    def mass(x):
        def value(t):
            return shape * (x - torch.atleast_2d(t) / game.T)

        problem = family.problem(family.domain.parameters(eta, [1.0] * family.domain.kappa_size))
        return respond(problem, value, 1e-10, score=False).flow.at(torch.tensor([game.T]))[0, 0, 0]

    return mass, torch.tensor(0.6, dtype=torch.float64)


def test_the_second_derivative_of_a_smooth_flow_matches_differences():
    mass, x = final_mass(Quadratic(b=1), Linear(), [0.2, 0.3, 0.5])
    with torch.no_grad():
        difference = (mass(x + 0.01) - 2 * mass(x) + mass(x - 0.01)) / 1e-4
    assert torch.autograd.functional.hessian(mass, x).item() == pytest.approx(
        difference.item(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("game", "eta", "reason"),
    [
        (Cybersecurity(), [0.1, 0.2, 0.3, 0.4], "switches or has a kink"),
        (Quadratic(b=0.3), [0.2, 0.3, 0.5], "switches or has a kink"),
        (without_closed_form(Quadratic()), [0.2, 0.3, 0.5], "found numerically"),
    ],
    ids=["a switch", "a kink", "no closed form"],
)
def test_a_second_derivative_that_would_be_wrong_is_refused(game, eta, reason):
    mass, x = final_mass(game, Linear(), eta)
    with pytest.raises(InputError, match=f"second derivative would be wrong.*{reason}"):
        torch.autograd.functional.hessian(mass, x)
    # This differentiates twice too, but only to turn a gradient into a product.
    product = torch.autograd.functional.jvp(mass, x, torch.ones_like(x))[1]
    assert product.item() == pytest.approx(torch.autograd.functional.jacobian(mass, x).item())


def test_torch_func_works_or_names_its_limit(trained):
    operator, kappa = mfgflow.load(trained), torch.tensor(GAME["kappa"], dtype=torch.float64)

    def u(kappa):
        return operator.u(GAME["eta"], kappa, times=3)

    def mu(kappa):
        return operator.predict(GAME["eta"], kappa, times=3).mu

    expected = torch.autograd.functional.jacobian(u, kappa)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(u)(kappa), expected, rtol=0, atol=1e-6)
    torch.testing.assert_close(
        torch.func.jacrev(mu)(kappa), torch.autograd.functional.jacobian(mu, kappa)
    )
    with pytest.raises(InputError, match="no forward-mode derivative"):
        torch.func.jacfwd(mu)(kappa)
    with pytest.raises(InputError, match="Pass all games as one batch"):
        torch.func.vmap(torch.func.jacrev(u))(kappa.expand(2, -1))


def test_torch_func_names_its_limit_for_a_numerical_control():
    mass, x = final_mass(without_closed_form(Quadratic()), Linear(), [0.2, 0.3, 0.5])
    with pytest.raises(InputError, match="torch.func cannot go through"):
        torch.func.jacrev(mass)(x)
