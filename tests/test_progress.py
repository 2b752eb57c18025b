"""What long work shows while it runs. The clock is faked, and the tests do the drawing."""

import itertools
import logging
import pkgutil
import re
import sys
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

import mfgflow
from mfgflow import console
from mfgflow.data import pool
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.data.workers import PieceQueue
from mfgflow.games import SIS, Family, Herding, LinearCongestion, Quadratic, Zero
from mfgflow.progress import Progress, display
from mfgflow.solver import Accurate
from mfgflow.solver.field import solve_field
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.several import all_equilibria
from mfgflow.solver.status import watched
from mfgflow.training.forecast import Forecast

PARTS = Quadratic(d=3), LinearCongestion()


def drawing_at(monkeypatch, clock, name, seconds):
    """Each call of the named function takes so long, and the display is drawn after it."""
    function = pkgutil.resolve_name(name)

    def slowly(*arguments):
        function(*arguments)
        clock.seconds += seconds
        display.draw()

    monkeypatch.setattr(name, slowly)


def test_a_log_gets_whole_lines_with_the_time_left(clock, capsys):
    with Progress("Solving", 100) as work:
        clock.seconds = 5
        display.draw()
        clock.seconds, work.done, work.note = 10, 4, "Newton"
        display.draw()
    assert capsys.readouterr().err.split("\n") == [
        "Solving: 0.0% in 0:05",
        "Solving: 4.0% in 0:10, about 4 min left, Newton",
        "Solving: done in 0:10",
        "",
    ]


def test_short_or_hidden_work_shows_nothing(clock, capsys):
    with Progress("Short", 1):
        clock.seconds = 4
    with Progress("Hidden", 1, shown=False):
        clock.seconds = 1000
        display.draw()
    assert not capsys.readouterr().err


@pytest.mark.parametrize(("done", "times"), [(1, 1), (10, 0)])
def test_work_of_over_ten_minutes_names_its_settings_once(done, times, clock, capsys):
    with Progress("Solving", 100, advice="lower n") as work:
        for clock.seconds in (20, 25):
            work.done = done
            display.draw()
    said = [line for line in capsys.readouterr().err.splitlines() if "shorten" in line]
    assert said == ["This will take about 33 min. To shorten it, lower n."] * times


def test_the_pace_leaves_out_cached_games_nested_work_and_the_start_of_workers(clock):
    with Progress("Outer", 100) as work:
        work.skipped, clock.seconds = 50, 30
        work.warming_up("starting")
        with Progress("Inner"):
            clock.seconds = 130
        work.done, clock.seconds = 10, 150
        assert work.seconds_left() == pytest.approx(40 * 2)


def test_work_that_moves_in_jumps_keeps_its_mean_pace(clock):
    with Progress("Solving", 10) as work:
        for clock.seconds in range(0, 601, 5):
            work.done = clock.seconds // 300
            display.draw()
        assert work.seconds_left() == pytest.approx(8 * 300)


def test_a_message_never_shares_the_line_of_a_terminal(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress("Solving", 2):
        display.draw()
        console._OwnLines(sys.stderr).emit(logging.makeLogRecord({"msg": "Mind"}))
    bar = "Solving: 0.0% in 0:00"
    assert capsys.readouterr().err == f"\r{bar}\r\r{' ' * len(bar)}\rMind\n"


def test_a_shared_terminal_gets_whole_lines_with_a_name(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with display.shared("seed=1"), Progress("Solving", 100, advice="lower n") as work:
        clock.seconds, work.done = 20, 1
        display.draw()
    display.say("Alone again")
    assert capsys.readouterr().err.split("\n") == [
        "[seed=1] This will take about 33 min. To shorten it, lower n.",
        "[seed=1] Solving: 1.0% in 0:20, about 33 min left",
        "[seed=1] Solving: done in 0:20",
        "Alone again",
        "",
    ]


def heard(work):
    news = []
    with watched(news.append):
        work()
    return np.array([x.share for x in news])


def problem_of(game, cost, count, **options):
    family = Family(game, cost, **options)
    return family.problem(family.draw(np.random.default_rng(0), count))


@pytest.mark.parametrize("method", ["picard", "newton"])
def test_the_share_of_a_batch_rises_to_one_and_the_answers_stay(method):
    problem, solver, found = problem_of(*PARTS, 4), Accurate(method=method), []
    shares = heard(lambda: found.append(solver.solve(problem)))
    assert len(set(shares)) > 4 and shares[0] < 0.3 and shares[-1] == pytest.approx(1)
    assert (np.diff(shares) >= 0).all()
    t = torch.linspace(0, 1, 5, dtype=torch.float64)
    assert torch.equal(found[0].u.at(t), solver.solve(problem).u.at(t))


def test_the_solves_of_a_master_field_share_its_progress():
    shares = heard(lambda: solve_field(Accurate(), problem_of(*PARTS, 2), [], 5))
    assert (np.diff(shares) >= 0).all() and {0.25, 0.5, 0.75, 1} <= set(shares.round(9))


@pytest.mark.slow
def test_a_plan_and_a_search_move_through_their_stages():
    herding = Family(Herding(), Zero())
    game = herding.problem(herding.domain.parameters([0.495, 0.505]))
    plan = problem_of(SIS(smooth=0.1), Zero(), 1, planner=True)
    for work in (
        lambda: solve_or_plan(Accurate(), plan),
        lambda: all_equilibria(Accurate(), game, 6, 0),
    ):
        shares = heard(work)
        assert shares[0] < 0.1 and 0.7 < shares[-1] < 1 + 1e-9
        assert np.histogram(shares, 3, (0, 1))[0].all()


def test_a_long_solve_shows_its_time_and_its_settings(clock, capsys, monkeypatch):
    drawing_at(monkeypatch, clock, "mfgflow.results.Collector.show", seconds=200)
    mfgflow.solve(*PARTS, [0.2, 0.3, 0.5], [0, 1, 0], progress=True)
    said = capsys.readouterr().err
    assert "min left, Picard residual" in said and said.count("raise solver.accuracy") == 1


@pytest.mark.slow
def test_a_search_for_equilibria_shows_its_time_if_it_is_asked_to(clock, capsys, monkeypatch):
    drawing_at(monkeypatch, clock, "mfgflow.progress.Progress.hear", seconds=200)
    search = partial(mfgflow.equilibria, Herding(), Zero(), [0.495, 0.505], starts=4)
    quiet = search()
    assert not capsys.readouterr().err
    assert torch.equal(search(progress=True).u, quiet.u)
    said = capsys.readouterr().err
    assert re.search(r"Searching for equilibria: [\d.]+% in \S+, about .* left", said)
    assert said.count("lower starts") == 1


@pytest.mark.slow
def test_workers_tell_of_a_piece_before_it_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "cores", lambda: 2)
    monkeypatch.setattr(pool, "_POLL_SECONDS", 0.001)
    family, seen, show = Family(SIS(smooth=0.1), Zero()), [], PieceQueue._show

    def noting(queue, running):
        show(queue, running)
        seen.append((queue.solved, queue.progress.done))

    monkeypatch.setattr(PieceQueue, "_show", noting)
    settings = DataSettings.of({"n_samples": 5, "workers": 2, "cache_dir": tmp_path}, family)
    [*Sampler(family, settings, torch.device("cpu"), progress=True).blocks("train", Accurate())]
    assert any(solved == 0 and 0 < done < 4 for solved, done in seen) and seen[-1] == (4, 4)


@pytest.mark.slow
def test_each_phase_of_a_run_is_shown_and_changes_no_number(clock, capsys, monkeypatch, tmp_path):
    def train(name, shown):
        data = {"cache_dir": tmp_path / name, "adaptive": 0.1}
        options = {"n_samples": 20, "max_epochs": 8, "enable_progress_bar": shown}
        run = mfgflow.train(*PARTS, data=data, **options)
        return {key: x for key, x in run.metrics.items() if not key.startswith("time/")}

    quiet = train("quiet", False)
    assert not capsys.readouterr().err
    drawing_at(monkeypatch, clock, "mfgflow.data.workers.PieceQueue._show", seconds=60)
    drawing_at(monkeypatch, clock, "mfgflow.training.callbacks.EpochBar.on_after_backward", 1)
    drawing_at(monkeypatch, clock, "mfgflow.analysis.evaluation.Evaluator.add", seconds=1)
    assert train("shown", True) == quiet
    lines = capsys.readouterr().err.splitlines()
    assert any(line.startswith("Scoring predictions: ") for line in lines)
    streams = "train", "validation", "adaptive 1", "test", "edge", "face"
    for phase in (*(f" games ({x}): " for x in streams), "on minibatches", "second-order phase"):
        assert any(phase in line and " left, " in line and " in all" in line for line in lines), (
            phase
        )
    (advice,) = [line for line in lines if "To shorten it" in line]
    assert "data.n_samples (now 20)" in advice and "solver.accuracy (now 1e-06)" in advice
    assert lines[-4].startswith("On unseen games")


@pytest.mark.slow
def test_the_forecast_prices_later_streams_at_the_pace_of_the_first(clock, monkeypatch, tmp_path):
    monkeypatch.setattr("mfgflow.training.forecast._epoch_seconds", lambda *_: (2.0, 10.0))
    monkeypatch.setattr(Forecast, "__enter__", lambda x: runs.append(x) or Progress.__enter__(x))
    runs, left = [], []

    def halfway(queue, running):
        if not left:
            queue.progress.done, clock.seconds = 8, 24
            left.append(runs[0].seconds_left())

    monkeypatch.setattr(PieceQueue, "_show", halfway)
    mfgflow.train(*PARTS, n_samples=20, max_epochs=4, data={"cache_dir": tmp_path})
    # 8 training games are left, and 4 each of the validation, test, edge and face games.
    assert left == [pytest.approx(3 * (8 + 4 * 4) + 1 * 2 + 3 * 10)]


@pytest.mark.slow
def test_the_first_phase_corrects_a_timed_pass_that_was_too_slow(monkeypatch, tmp_path):
    monkeypatch.setattr("mfgflow.training.forecast._epoch_seconds", lambda *_: (1e6, 1e6))
    monkeypatch.setattr(Forecast, "__enter__", lambda x: runs.append(x) or Progress.__enter__(x))
    runs, left = [], []

    class Asking(Callback):
        def on_train_epoch_start(self, trainer, module):
            left.append(runs[0].seconds_left())

    options = {"data": {"cache_dir": tmp_path}, "callbacks": [Asking()]}
    mfgflow.train(*PARTS, n_samples=20, max_epochs=16, **options)
    assert left[0] > 1e7 and left[2] < 1e5


@pytest.mark.slow
def test_a_run_warns_of_a_floor_once(tmp_path, monkeypatch):
    texts = itertools.cycle(
        f"The mass at the place(s) {x} falls. Raise noise." for x in (1, "2, 3")
    )
    monkeypatch.setattr(Quadratic, "_caveat", lambda *_: next(texts))
    options = {"n_samples": 10, "max_epochs": 1, "finish": None, "data": {"cache_dir": tmp_path}}
    with pytest.warns(mfgflow.MfgflowWarning) as caught:
        mfgflow.train(*PARTS, **options)
    assert sum("Raise noise" in str(x.message) for x in caught) == 1
