"""Games on which plain Picard iteration fails, or would be wrong."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import mfgflow
from mfgflow import Game, stack
from mfgflow.games import (
    SIS,
    Corruption,
    Cybersecurity,
    Epidemic,
    Family,
    Infection,
    Quadratic,
    Zero,
)
from mfgflow.solver import Accurate, Euler, response
from mfgflow.solver.picard import relaxation
from mfgflow.solver.status import watched
from support.drawn_games import drawn_games
from support.hard_games import CASES, RockPaperScissors, arguments
from support.reference import errors

TIGHT = {"rtol": 1e-11, "atol": 1e-30, "dense_output": True, "method": "DOP853"}
MIXED = ("sis_mixed", "rock_paper_scissors_mixed", "beach_bar")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("error")
def test_reference_cases(name):
    case = CASES[name]
    results = mfgflow.solve(*arguments(case), times=case["t"])
    bounds = [2e-5] * 2 if name in ("vaccination", "discounted") else [2e-6] * 2
    if name in MIXED:  # whose references carry 1e-4 of a barrier's bias
        bounds = [3e-4 + 1e-4, 1e-3]
    assert np.less(errors(results, case), bounds).all()
    assert results.mixed.item() == (name in MIXED) and results.status == ["converged"]
    assert 0 <= results.exploitability < (1e-4 if name in MIXED else 1e-9)


def test_mixed_sis_against_its_solution_by_hand():
    """All keep their distance at first, then they randomise, and at the end nobody does. While they
    randomise, beta m D = k for D = u(I) - u(S). That ends where its control reaches zero, at m = k.
    """
    beta, gamma, k, T, t = 0.81, 0.3, 0.5, 50, np.linspace(0, 50, 501)

    def careless(_, y):
        m, D, _ = y
        return [beta * m * (1 - m) - gamma * m, (gamma + beta * m) * D - 1, beta * m * D]

    def at_T(_, y):
        return y[1]

    at_T.terminal = True
    end = solve_ivp(careless, (0, T), [k, 1 / beta, 0], events=at_T, **TIGHT | {"atol": 1e-13})
    stop, level = T - end.t[-1], (1 - k) / gamma
    late_m, late_D, paid = end.sol(np.maximum(t - stop, 0))
    D = np.where(t < stop, level - (level - 1 / beta) * np.exp(gamma * (t - stop)), late_D)
    m = np.where(t < stop, np.maximum(0.6 * np.exp(-gamma * t), k / (beta * D + 1e-30)), late_m)
    u_S = end.y[2, -1] - paid + k * np.maximum(stop - t, 0)
    exact = {"u": np.stack([u_S, u_S + D], 1), "mu": np.stack([1 - m, m], 1)}

    results = mfgflow.solve(SIS(), Zero(), [0.4, 0.6], times=t, control=True, rates=True)
    assert max(errors(results, exact)) < 1e-5
    assert max(errors(results, exact)) < 3 * results.error_estimate < 3e-5
    resting = k * gamma / (beta * (1 - k))
    assert results.control[0, 150, 0] == pytest.approx(1 - gamma / (beta * (1 - resting)), abs=1e-3)
    crowd = mfgflow.simulate(results, players=20_000)
    assert abs(crowd.mu - exact["mu"]).max() < 0.02


def test_rock_paper_scissors_comes_to_rest():
    results = mfgflow.solve(RockPaperScissors(T=12), Zero(), [0.6, 0.3, 0.1], times=[7.0])
    assert results.mu[0, 0].numpy() == pytest.approx(np.array([26, 20, 31]) / 77, abs=1e-3)


@pytest.mark.slow
def test_a_mix_that_cannot_be_put_on_its_bounds_is_kept():
    results = mfgflow.solve(*list(drawn_games("rock-paper-scissors"))[9])
    assert results.mixed and 0 <= results.exploitability < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("eta", [[0.9, 0.1, 0], [0.02, 0.95, 0.03]])
def test_corruption_against_iterated_ode_solves(eta):
    results = mfgflow.solve(Corruption(), Zero(), eta, times=4001)
    t, u, mu = (y.numpy().squeeze() for y in (results.t, results.u, results.mu))
    flow = mfgflow.solve(Corruption(), Zero(), eta, times=t, solver=Accurate(accuracy=1e-9)).mu[0]
    assert abs(mu - flow.numpy()).max() < 2e-5

    def generator(u, m):
        rates = np.zeros((3, 3))
        rates[0, 1], rates[1, 0] = (u[1] < u[0]) + 0.5 * m[1], u[0] < u[1]
        rates[1, 2], rates[2, 0] = 0.2 + m[0], 1
        return rates - np.diag(rates.sum(1))

    def backward(s, v):
        m = [np.interp(s, t, column) for column in mu.T]
        return -generator(v, m) @ v - [-1, 0.2 + m[0] - 2.2, 0]

    options = {"rtol": 1e-9, "atol": 1e-10, "dense_output": True, "max_step": 0.05}
    reply = solve_ivp(backward, (10, 0), [0, 0, 0], **options).sol
    moved = solve_ivp(lambda s, m: m @ generator(reply(s), m), (0, 10), eta, **options).sol
    # The honest turn corrupt within the last ten thousandth, which this grid of mu cannot show.
    assert abs(reply(t).T - u).max() < 2e-5 and abs(moved(t).T - mu)[:-1].max() < 2e-5


def plain_sir(infected, t):
    def slopes(_, m):
        return [-m[0] * m[1], m[0] * m[1] - 0.3 * m[1], 0.3 * m[1]]

    return solve_ivp(slopes, (0, t[-1]), [1 - infected, infected, 0], **TIGHT).sol(t).T


@pytest.mark.slow
@pytest.mark.parametrize("infected", [1e-8, 1e-15])
@pytest.mark.filterwarnings("error")
def test_a_tiny_outbreak_grows_in_a_solve_and_in_a_prediction(infected):
    game, eta = Epidemic(T=80, infection_cost=0), [1 - infected, infected, 0]
    results = mfgflow.solve(game, Infection(), eta, 0)
    exact = plain_sir(infected, results.t.numpy())
    assert abs(results.mu[0].numpy() - exact).max() < 2e-6 and exact[-1, 2] > 0.9
    family = Family(game, Zero())
    with torch.no_grad():
        problem = family.problem(family.domain.parameters(eta))
        flow = response.respond(problem, lambda t: 0 * t.expand(3, 1, -1), 1e-6).flow
    assert abs(flow.at(results.t)[:, 0].T.numpy() - exact).max() < 2e-6


@dataclass
class SEIR(Game):
    """It declares nothing about growth, and its outbreak passes through two states."""

    T: float = 150.0
    states = ("S", "E", "I", "R")
    jumps = (("S", "E"), ("E", "I"), ("I", "R"))

    def best_control(self, u, mu):
        return 0 * mu[:1]

    def rates(self, control, mu):
        return stack(mu[2], 0.5, 0.3)

    def cost(self, control, mu):
        return stack(0 * mu[0], 0, 1, 0)


def test_an_undeclared_outbreak_grows_and_an_exact_zero_does_not():
    def slopes(_, m):
        return [-m[0] * m[2], m[0] * m[2] - 0.5 * m[1], 0.5 * m[1] - 0.3 * m[2], 0.3 * m[2]]

    etas = [[1 - 1e-12, 1e-12, 0, 0], [1, 0, 0, 0]]
    results = mfgflow.solve(SEIR(), Zero(), etas)
    exact = solve_ivp(slopes, (0, 150), etas[0], **TIGHT).sol(results.t.numpy()).T
    assert abs(results.mu[0].numpy() - exact).max() < 2e-6 and exact[-1, 3] > 0.9
    assert not results.mu[1, :, 1:].any()
    assert not mfgflow.solve(SIS(), Zero(), [1, 0]).mu[0, :, 1].any()


def test_an_outbreak_grows_within_a_small_group():
    def rates(game, control, mu):
        return stack(2 * mu[1] / (mu[0] + mu[1] + 1e-300), 1.0)

    town = {"states": ("S", "I", "away"), "jumps": (("S", "I"), ("I", "S")), "rates": rates}
    game = type("Town", (SEIR,), town | {"cost": lambda game, a, mu: 1 + 0 * mu})(T=23)
    infected = mfgflow.solve(game, Zero(), [0.01 - 1e-12, 1e-12, 0.99]).mu[0, -1, 1].item()
    assert infected == pytest.approx(0.005 / (1 + (0.005 / 1e-12 - 1) * np.exp(-23)), abs=1e-6)


@pytest.mark.slow
def test_a_mix_does_not_depend_on_the_unit_of_cost():
    def in_units(unit):
        class Cheap(SIS):
            def best_control(self, u, mu):
                return super().best_control(u / unit, mu)

            def cost(self, control, mu):
                return unit * super().cost(control, mu)

        return mfgflow.solve(Cheap(T=15), Zero(), [0.4, 0.6]).mu

    assert (in_units(1e-4) - in_units(1)).abs().max() < 4e-6
    with pytest.warns(mfgflow.MfgflowWarning, match="tolerances are absolute"):
        in_units(1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("back", [0.0, 0.5], ids=["fixed rates", "rates that depend on mu"])
def test_a_small_mixed_control_in_a_wide_box(back):
    class Wide(Game):
        states, jumps = ("a", "b"), (("a", "b"), ("b", "a"))
        control_bounds, controls = (0.0, 1000.0), 1

        def rates(self, control, mu):
            return stack(control[0], 0.5 + back * mu[0])

        def cost(self, control, mu):
            return stack(0.2 * control[0] + 2 * mu[0], 0.7)

    # Players are indifferent where u(a) - u(b) = 0.2, so 2 mu(a) = 0.7 + 0.2 (0.5 + back mu(a)).
    results = mfgflow.solve(Wide(T=10), Zero(), [0.9, 0.1], solver=Accurate(max_iterations=300))
    assert results.mu[0, 50, 0].item() == pytest.approx(0.8 / (2 - 0.2 * back), abs=1e-6)


@pytest.mark.slow
def test_stiff_rates_agree_with_the_papers_scheme_extrapolated():
    query = Cybersecurity(rho=20, T=3), Infection(), [0.25] * 4, 7
    coarse, fine = (mfgflow.solve(*query, solver=Euler(steps=m), times=4).u for m in (600, 1200))
    assert (mfgflow.solve(*query, times=4).u - (2 * fine - coarse)).abs().max() < 1e-4


def test_each_failure_has_its_status_and_its_advice(monkeypatch):
    def failure(game, eta, solver, advice):
        with pytest.raises(mfgflow.ConvergenceError, match=advice):
            mfgflow.solve(game, Zero(), eta, solver=solver, check_game=False)
        return mfgflow.solve(
            game, Zero(), eta, solver=solver, strict=False, check_game=False
        ).status

    few = Accurate(max_iterations=2)
    assert failure(SIS(), [0.4, 0.6], few, "Raise solver.max_it") == ["iteration limit"]
    broken = type("Broken", (Epidemic,), {"cost": lambda g, a, mu: (mu - 0.5).sqrt()})()
    assert failure(broken, [0.9, 0.1, 0], Accurate(), "division by zero") == ["non-finite value"]
    monkeypatch.setattr("mfgflow.solver.picard.method.most_elements", lambda problem: 1)
    fine = Accurate(accuracy=1e-9, update="constant")
    assert failure(Quadratic(d=2, b=0.05), [1, 0], fine, "solver.accuracy") == ["mesh limit"]


@pytest.mark.slow
def test_euler_asks_for_about_the_steps_that_it_needs():
    query = Cybersecurity(rho=100), Infection(), [0.25] * 4, 7
    with pytest.raises(mfgflow.InputError, match=r"solver.steps=11\d\d or more"):
        mfgflow.solve(*query, solver=Euler())
    assert mfgflow.solve(*query, solver=Euler(steps=1200), exploitability=False).converged


def test_an_inner_loop_that_gives_up_says_so(monkeypatch):
    family = Family(Epidemic(), Zero())
    problem = family.problem(family.domain.parameters([0.9, 0.1, 0]))
    monkeypatch.setattr(relaxation, "_MOST_SOLVES", 1)
    monkeypatch.setattr(relaxation, "_MOST_PASSES", 1)
    monkeypatch.setattr(response, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(relaxation, "element_errors", lambda problem, mesh, *_: 1 + mesh.lengths)
    with torch.no_grad(), pytest.warns(mfgflow.MfgflowWarning) as notes:
        response.respond(problem, lambda t: 0 * t.expand(3, 1, -1), 1e-9)
    said = " ".join(str(note.message) for note in notes)
    assert "did not settle" in said and "changes too often" in said


def test_a_long_solve_tells_its_residual():
    family, notes = Family(SIS(smooth=0.1), Zero()), []
    with watched(lambda news: notes.append(news.note)):
        Accurate().solve(family.problem(family.domain.parameters([0.4, 0.6])))
    assert notes[0].startswith("Picard residual") and notes[-1].startswith("Newton residual")
    assert float(notes[-1].split()[-1]) <= 1e-7


@pytest.mark.slow
def test_a_neighbours_start_leads_to_the_same_equilibrium():
    etas = [[0.4, 0.6], [0.41, 0.59], [0.8, 0.2]]
    batch = mfgflow.solve(SIS(smooth=0.1), Zero(), etas)
    for game in (1, 2):
        alone = mfgflow.solve(SIS(smooth=0.1), Zero(), etas[game])
        assert (alone.u[0] - batch.u[game]).abs().max() < 2e-6
    # The order of a batch leaves each game's Picard iterations as they are. So what a game saves by
    # coming after its neighbour is Newton steps, about ten of them.
    swapped = mfgflow.solve(SIS(smooth=0.1), Zero(), [etas[1], etas[0], etas[2]])
    assert batch.iterations[1] <= swapped.iterations[0] - 5
    assert swapped.iterations[1] <= batch.iterations[0] - 5
