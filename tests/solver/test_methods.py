"""The order of the solver's methods, and what a solve says of them."""

import csv

import numpy as np
import pytest

import mfgflow
from mfgflow import ConvergenceError, InputError, MfgflowWarning, games, stack
from mfgflow.games import Crowd, Epidemic, Infection, Linear, Zero
from mfgflow.runs.description import describe_part
from mfgflow.runs.settings import settings_key
from mfgflow.solver import Accurate
from support.aggregate_games import Care, traders_query
from support.crowd import bump

PICARD, DENSE = "Picard iteration", "Newton's method with dense solves"
OUTBREAK = Epidemic(), Infection(), [0.9, 0.1, 0], 3


@pytest.mark.parametrize(
    ("query", "method"),
    [
        (OUTBREAK, PICARD),
        ((Crowd(n=30), Zero(), bump(Crowd(n=30))), "Newton's method with GMRES"),
        ((Epidemic(T=60), Zero(), [1 - 1e-12, 1e-12, 0]), DENSE),
        ((games.SIS(T=15), Zero(), [0.4, 0.6]), "the barrier path with dense solves"),
    ],
)
def test_each_kind_of_game_ends_with_its_method(query, method):
    assert mfgflow.solve(*query, exploitability=False).method[0].startswith(method)


@pytest.mark.slow
def test_a_long_mesh_is_no_reason_for_newtons_method():
    game = games.LockdownSchedule(schedule=np.linspace(0.5, 1, 3000))
    assert mfgflow.solve(game, Zero(), [0.9, 0.1, 0], exploitability=False).method == [PICARD]


def test_each_game_of_a_batch_names_its_own_method():
    """Without contagion there is nothing to iterate on."""
    query = games.SIS(smooth=0.1), Zero(), [0.4, 0.6]
    found = mfgflow.solve(*query, constants={"beta": [0, 0.81, 0]})
    assert [name == PICARD for name in found.method] == [True, False, True]
    assert (found.u[1] - mfgflow.solve(*query).u[0]).abs().max() < 1e-5


def test_either_method_can_be_asked_for_and_both_agree():
    first, second = (
        mfgflow.solve(*OUTBREAK, solver=Accurate(method=x)) for x in ("picard", "newton")
    )
    assert (first.method, second.method) == ([PICARD], [DENSE])
    assert (first.u - second.u).abs().max() < first.error_estimate + second.error_estimate


def test_picard_iteration_stops_when_it_has_spent_its_budget(monkeypatch):
    monkeypatch.setattr("mfgflow.solver.accurate.work_of_newton", lambda *_: 4e5)
    assert mfgflow.solve(*OUTBREAK).method == [DENSE]


def test_a_tighter_tolerance_alone_is_no_reason_for_newtons_method():
    tight = Accurate(accuracy=1e-8, tolerance=1e-10)
    assert mfgflow.solve(*OUTBREAK, solver=tight).method == [PICARD]


def test_picard_iteration_goes_on_where_newtons_method_does_not_fit(monkeypatch):
    true = mfgflow.solve(*OUTBREAK)
    monkeypatch.setattr("mfgflow.solver.accurate.work_of_newton", lambda *_: 1e6)
    monkeypatch.setattr("mfgflow.solver.accurate.Condensed.of", lambda system: None)
    found = mfgflow.solve(*OUTBREAK)
    assert found.method == [PICARD] and (found.u - true.u).abs().max() < 1e-5


def test_a_method_that_cannot_be_used_is_refused_and_never_replaced():
    with pytest.raises(InputError, match="Did you mean 'newton'"):
        Accurate(method="newtn")
    with pytest.raises(InputError, match="settings of Picard iteration"):
        Accurate(method="newton", damping=0.5)
    with pytest.raises(InputError, match="so method, .* only tolerance"):
        mfgflow.stationary(Crowd(n=8), solver=Accurate(method="newton"))
    with pytest.raises(InputError, match="at most 256 states"):
        bar = games.BeachBar(n=300), Zero(), np.full(300, 1 / 300)
        mfgflow.solve(*bar, solver=Accurate(method="newton"))
    dense = games.Quadratic(d=100), Linear(), np.full(100, 0.01), np.linspace(0, 1, 100)
    with pytest.raises(mfgflow.ConvergenceError, match="Use solver.method=auto"):
        mfgflow.solve(*dense, solver=Accurate(method="newton"))


def test_only_a_chosen_method_changes_the_keys_of_caches_and_runs():
    assert "method" not in describe_part(Accurate())["fields"]
    assert describe_part(Accurate(method="newton"))["fields"]["method"] == "newton"
    keys = [settings_key({"solver": x}) for x in ({}, {"method": "auto"}, {"method": "newton"})]
    assert keys[0] == keys[1] != keys[2]


def test_the_files_name_the_method(tmp_path):
    for name in ("found.npz", "found.csv"):
        mfgflow.write_results(mfgflow.stationary(Crowd(n=8)), tmp_path / name)
    rows = [*csv.DictReader((tmp_path / "found.csv").read_text().splitlines())]
    assert rows[0]["method"] == np.load(tmp_path / "found.npz")["method"][0]
    assert rows[0]["method"] == "pseudo-transient continuation"


@pytest.mark.slow
def test_a_stiff_plan_with_an_aggregate_goes_to_newtons_method_and_meets_its_closed_form():
    """The planner's mean inventory solves 0.2 E'' = 0.1 E, with 0.2 E'(T) + 2.3 E(T) = 0."""
    errors = []
    for n in (11, 41):
        game, *rest = traders_query(n)
        plan = mfgflow.solve(game, *rest, planner=True, exploitability=False, times=21)
        assert plan.method[0].startswith("Newton's method")
        mean, rate = plan.mu[0].numpy() @ np.asarray(game.grid.coordinates[0]), 0.5**0.5
        left = rate * (game.T - plan.t.numpy())
        shape = 0.2 * rate * np.cosh(left) + 2.3 * np.sinh(left)
        errors.append(abs(mean - mean[0] * shape / shape[0]))
    # The inventory starts at 10, and the spacings are 2 and 0.5. Upwind jumps add a variance of
    # the order of the spacing, which the closed form lacks.
    assert errors[1].max() < errors[0].max() < 2 / 3 and errors[1].max() < 0.5 / 3
    # Until t = 1.5 the inventory is above both spacings, and the order shows.
    orders = np.log(errors[0][1:7] / errors[1][1:7]) / np.log(4)
    assert ((orders > 0.8) & (orders < 1.1)).all(), orders


@pytest.mark.slow
def test_a_plan_that_no_method_finds_stops_with_a_remedy():
    found = mfgflow.solve(games.SIS(T=15), Zero(), [0.9, 0.1], planner=True)
    assert found.converged
    with (
        pytest.warns(MfgflowWarning, match="No rough solve"),
        pytest.raises(ConvergenceError, match=r"Stalled: .* shorten T"),
    ):
        mfgflow.solve(games.SIS(), Zero(), [0.9, 0.1], planner=True, exploitability=False)


@pytest.mark.slow
@pytest.mark.parametrize(("effort", "planner"), [(1, False), (0.02, False), (1, True)])
def test_an_iterated_aggregate_ends_where_an_exact_one_does(effort, planner):
    """Newton's method solves for q anew at each point. With little effort, the control flips within
    a narrow range of q."""

    class Steep(Care):
        def cost(self, control, mu, q):
            return stack(control[0] * (effort * control[0] / 2 + 0.3 * q[0]), 1 + mu[1], 0.0)

    first, second = (
        mfgflow.solve(
            Steep(T=3), Zero(), [0.9, 0.1, 0], planner=planner, solver=Accurate(method=method)
        )
        for method in ("picard", "newton")
    )
    allowed = first.error_estimate + second.error_estimate
    assert max((first.u - second.u).abs().max(), (first.mu - second.mu).abs().max()) < allowed


@pytest.mark.parametrize("game", [Care(), games.SIS(), Crowd(n=12)])
def test_a_steady_state_is_the_same_with_and_without_a_dense_jacobian(game, monkeypatch):
    start = np.full(len(game.states), 1 / len(game.states))
    dense = mfgflow.stationary(game, start=start)
    monkeypatch.setattr("mfgflow.solver.steady.balance.CALL", 0)
    other = mfgflow.stationary(game, start=start)
    assert max((dense.u - other.u).abs().max(), (dense.mu - other.mu).abs().max()) < 1e-6
