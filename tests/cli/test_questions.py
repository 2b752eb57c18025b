"""Steady states, plans and richer games, through the commands."""

import json

import numpy as np
import pandas as pd
import pytest

import mfgflow
from mfgflow import games
from support.commands import SMALL, metrics
from support.reference import QUESTIONS


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    ["crowd", "crowd model.n=5 model.dims=2", "savings model.n=12", "age_epidemic", "charging"],
)
def test_each_richer_game_has_an_example_and_a_figure(game, cli, tmp_path):
    result = cli("solve", *f"model={game} figure=a.png output=a.csv rates=true".split())
    assert "1 converged" in result.out and "Warning" not in result.err
    table = pd.read_csv("a.csv")
    first = table[table.t == 0]
    assert first.social_cost.iloc[0] == pytest.approx(first.mu @ first.u)
    assert ("q_1" in table) == (game == "charging") and (tmp_path / "a.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("game", ["crowd model.n=8", "crowd model.n=4 model.dims=2"])
def test_a_grid_is_animated(game, cli, tmp_path):
    cli("solve", *f"model={game} figure=a.gif times=3".split())
    assert (tmp_path / "a.gif").stat().st_size > 5000


@pytest.mark.slow
def test_a_plan_is_set_beside_its_equilibrium(cli):
    game = "model=epidemic eta={S:0.95,I:0.05} kappa=2 planner=true figure=a.png output=a.npz"
    assert "price of anarchy is 1.0069" in cli("solve", *game.split()).out
    assert np.load("a.npz")["social_cost"] == pytest.approx(
        QUESTIONS["planned_epidemic"]["social_cost"]
    )


@pytest.mark.slow
def test_steady_states_start_and_end_a_transition(cli, tmp_path):
    economy = "model=savings", "model.n=20"
    (tmp_path / "shocks.csv").write_text("name;productivity\ncalm;1\nboom;1,1\n")
    cli("solve", *economy, "stationary=true", "output=before.npz", "figure=a.png")
    cli("solve", *economy, "stationary=true", "input=shocks.csv", "output=after.npz")
    ends = "eta=before.npz", "kappa=after.npz", "+constants.productivity=[1,1.1]"
    cli("solve", *economy, *ends, "terminal_cost=linear", "output=way.npz")
    before, after, way = (np.load(f"{name}.npz") for name in ("before", "after", "way"))
    assert after["name"].tolist() == ["calm", "boom"]
    assert abs(way["mu"][0] - before["mu"][0]).max() < 1e-6
    gaps = abs(way["mu"][1] - after["mu"][1]).max(1)
    assert gaps[-1] < gaps[0] / 3
    assert "no steady state" in cli("solve", *economy, "eta=way.npz", "kappa=1", code=1).err


@pytest.mark.parametrize("name", ["games.csv", "games.json", "games.npz"])
def test_a_vector_comes_from_a_file(name, cli, tmp_path):
    eta, rows = [1, 0, 0], [[0, 1, 2], [2, 0, 0]]
    header = "eta_0,eta_1,eta_2,potential_2,potential_0,Potential 1"
    (tmp_path / "games.csv").write_text(f"{header}\n1,0,0,2,0,1\n1,0,0,0,2,0\n")
    listed = [{"eta": eta, "constants": {"potential": row}} for row in rows]
    (tmp_path / "games.json").write_text(json.dumps(listed))
    np.savez(tmp_path / "games.npz", eta=eta, potential=rows)
    cli("solve", "model=crowd", "model.n=3", "terminal_cost=zero", f"input={name}", "output=a.npz")
    true = mfgflow.solve(games.Crowd(n=3, potential=rows[0]), games.Zero(), eta)
    assert abs(np.load("a.npz")["u"][0] - true.u[0].numpy()).max() < 1e-6


def test_an_even_start_keeps_the_shares(cli):
    cli("solve", "model=age_epidemic", "model.T=1", "eta=uniform", "kappa=0", "output=a.npz")
    assert np.load("a.npz")["mu"][0, 0] == pytest.approx(1 / 9)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("stationary=true eta=uniform", "no use for eta"),
        ("stationary=true solver=euler", "only tolerance"),
        ("stationary=true figure=a.gif", "does not move"),
        ("planner=true equilibria=true", "cannot go with planner"),
        ("planner=maybe", "true or false"),
        ("eta={4:1} kappa=uniform", "'4', which is no state"),
        ("eta=even kappa=uniform", "eta cannot be 'even'"),
    ],
)
def test_refusals(settings, cause, cli):
    assert cause in cli("solve", *settings.split(), code=1).err


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    [
        "model=age_epidemic model.T=5 +vary.sick=[0.5,1]",
        "model=charging model.T=0.3",
        "model=crowd model.n=6",
        "model=savings model.n=5 model.T=5",
        "model=epidemic model.T=2 planner=true",
    ],
)
def test_richer_games_train_and_are_tested_again(game, cli):
    cli("train", *SMALL, *game.split(), "data.n_test=4", "hydra.run.dir=run")
    found = metrics("run")
    assert found["test/rmse_u"] < found["test/std_u"] / 5
    cli("evaluate", "run=run", "n_test=4")
