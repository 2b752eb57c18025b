"""The caps and floors of the built-in games, which must not bind in silence."""

import numpy as np
import pytest
import torch

from mfgflow import InputError, MfgflowWarning, solve, stationary
from mfgflow.games import BeachBar, Pension, Savings, Zero
from mfgflow.runs.description import describe_part
from mfgflow.runs.settings import settings_key


def capital(game, results):
    return results.mu[0, 0].numpy() @ game.grid.coordinates[0]


def test_a_top_that_binds_is_named():
    with pytest.warns(MfgflowWarning, match="Over 10% .* wealth of 30, .* Raise max_wealth"):
        stationary(Savings(n=30, productivity=3))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_higher_top_gives_the_right_capital():
    game = Savings(n=793, max_wealth=240, productivity=3)
    assert game.grid.spacing == pytest.approx(Savings().grid.spacing)
    assert capital(game, stationary(game)) == pytest.approx(35.54, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_top_that_is_not_named_hardly_matters():
    low, high = Savings(n=31, productivity=1.3), Savings(n=91, max_wealth=90, productivity=1.3)
    found = capital(low, stationary(low))
    assert found == pytest.approx(capital(high, stationary(high)), rel=0.01)


@pytest.mark.parametrize("planner", [False, True])
def test_the_top_is_named_in_a_flow(planner):
    game = Savings(n=4, max_wealth=2, T=1)
    with pytest.warns(MfgflowWarning, match="wealth of 2, .* Raise max_wealth"):
        solve(game, Pension(), [1 / 8] * 8, 1, planner=planner)


@pytest.mark.filterwarnings("error")
def test_households_that_leave_the_top_are_not_held_back():
    results = solve(Savings(n=4, T=1), Pension(), [0, 0, 0, 0.5] * 2, 1.5)
    assert results.mu[0, -1, [3, 7]].sum() > 0.5


@pytest.mark.parametrize(
    ("game", "cost", "eta", "message"),
    [
        (Savings(n=3, T=0.1), Zero(), [0, 0.5, 0] * 2, "consume more than the cap of 100"),
        (Savings(n=3, T=1), Pension(), [0.5, 0, 0] * 2, "capital falls below 0.001"),
        (Savings(n=3, T=1, productivity=0.1), Pension(), [0, 0, 0.5] * 2, "earn less than 0.001"),
    ],
)
def test_the_other_caps_of_savings_are_named(game, cost, eta, message):
    with pytest.warns(MfgflowWarning, match=message):
        solve(game, cost, eta, [1.25] * cost.size(game) or None)


def test_the_floor_of_the_beach_bar_is_named():
    game = BeachBar(n=40, T=0.05, smooth=50)
    with pytest.warns(MfgflowWarning, match=r"place\(s\) 0, 1, .* below the 1e-20"):
        solve(game, Zero(), np.eye(40)[20])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_usual_beach_bar_is_above_its_floor():
    solve(BeachBar(smooth=0.5), Zero(), torch.eye(10)[5])


def test_the_default_top_leaves_descriptions_and_keys_as_they_were():
    fields = {"T": 50, "discount_rate": 0.05, "n": 100, "switch": 0.11, "productivity": 1}
    assert describe_part(Savings())["fields"] == fields
    assert describe_part(Savings(max_wealth=60))["fields"] == fields | {"max_wealth": 60}
    keys = [settings_key({"model": fields | x}) for x in ({}, {"max_wealth": None})]
    assert keys[0] == keys[1] != settings_key({"model": fields | {"max_wealth": 60}})


@pytest.mark.parametrize("top", [0, -1, "high", float("inf")])
def test_a_wrong_top_is_refused(top):
    with pytest.raises(InputError, match="max_wealth must be a finite number above 0"):
        Savings(max_wealth=top)
