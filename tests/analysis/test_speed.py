"""The times of the solver and the operator, and the lines with which a run ends."""

from types import SimpleNamespace

import pytest
import torch

import mfgflow
from mfgflow.analysis import speed
from mfgflow.data.draws import Draws
from mfgflow.data.settings import DataSettings
from mfgflow.games import LinearCongestion, Quadratic
from mfgflow.solver import Accurate
from mfgflow.verdict import BATCH, COST, OPERATOR, SOLVER, verdict
from support.commands import SMALL, metrics

ERRORS = {"test/rmse_u": 1e-3, "test/std_u": 0.5, "test/rmse_mu": 2e-4, "test/max_u": 0.01}
ERRORS |= {"test/edge_max_u": 0.3, "test/face_max_u": 0.2}


def test_the_verdict_says_where_it_is_worst_and_when_it_pays():
    assert verdict(ERRORS | {SOLVER: 0.011, OPERATOR: 0.001, BATCH: 512, COST: 120}) == [
        "On unseen games the RMSE is 1.0e-03 in u, or 0.2% of its standard deviation, and 2.0e-04 "
        "in mu.",
        "The operator is worst at the corners of the box of parameters, where u is off by up to "
        "3.0e-01.",
        "With mu and the error estimate it is 11 times faster than the solver: 1 ms against 11 ms "
        "per game, in a batch of 512.",
        "Its labels and training cost about 2 min, so it pays after about 12,000 games.",
    ]


def test_a_slower_operator_never_pays_and_an_untimed_one_claims_nothing():
    lines = verdict(ERRORS | {SOLVER: 1, OPERATOR: 2, BATCH: 4, COST: 120})
    assert "2 times slower" in lines[2] and "never pays" in lines[3]
    assert verdict(ERRORS) == lines[:2]


@pytest.mark.parametrize(("each", "games"), [(1e-4, 64), (0.05, 29), (5.0, 8)])
def test_both_answer_the_same_games_within_the_budget(each, games, trained, monkeypatch):
    operator, clock, calls = mfgflow.load(trained), SimpleNamespace(seconds=0.0), {}
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: clock.seconds))

    def taking(name, seconds):
        answer = getattr(speed, name)

        def timed(*arguments):
            clock.seconds += seconds * len(arguments[-1])
            calls[name] = answer(*arguments)
            return calls[name]

        monkeypatch.setattr(speed, name, timed)

    taking("_solve", each)
    taking("_predict", each / 10)
    draws = Draws(operator.family, DataSettings.of({}, operator.family))
    found = speed.measure_speed(operator, Accurate(), draws, 64, 2.1)
    assert found == pytest.approx((each, each / 10, games))
    assert clock.seconds <= max(2.1, 8 * 1.2 * each) + 1e-9
    solved, learned = calls["_solve"], calls["_predict"]
    for name in ("u", "mu", "exploitability", "error_estimate"):
        assert getattr(solved, name).shape == getattr(learned, name).shape
    assert torch.allclose(solved.u, learned.u, atol=1e-2)


@pytest.mark.slow
def test_cached_labels_cost_what_they_would_to_solve(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "mfgflow.training.attempt.measure_speed", lambda *_: speed.Speed(1000.0, 1.0, 8)
    )
    options = {"n_samples": 20, "max_epochs": 2, "data": {"cache_dir": tmp_path}}
    for solved in (20, 0):
        found = mfgflow.train(Quadratic(d=3), LinearCongestion(), **options).metrics
        own = found["time/sample_s"] + found["time/train_s"]
        assert found["data/solved"] == solved and 0 < found[COST] - 20 * 1000 < own


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_command_ends_with_the_verdict_and_logs_the_times(cli, tmp_path):
    said = cli("train", *SMALL, "hydra.run.dir=run")
    assert said.out.splitlines()[-5:-1] == verdict(metrics("run")) and "unseen" not in said.err
    (table,) = (tmp_path / "run").rglob("metrics.csv")
    assert {SOLVER, OPERATOR} <= {*table.read_text().splitlines()[0].split(",")}
