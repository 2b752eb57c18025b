"""What format 2 stored. These folders are never written again: every release must open them."""

import json
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

import mfgflow
from mfgflow.data.module import GamesDataModule
from mfgflow.games import Family, Linear, LinearCongestion, Quadratic
from mfgflow.solver import Accurate
from mfgflow.training import Finish
from support.commands import SMALL, metrics
from support.reference import errors

pytestmark = pytest.mark.usefixtures("undrawn")
STORED = Path(__file__).parent / "format_2"
PREDICTIONS = json.loads((STORED / "predictions.json").read_text())
UNBROKEN = json.loads((STORED / "unbroken.json").read_text())
OWN = [
    "~model",
    "+model._target_=own_parts.Bridge",
    "+vary.toll=[0,1]",
    "network=own",
    "network._target_=own_parts.Small",
    "loss._target_=own_parts.log_cosh",
]
needs_its_random_numbers = pytest.mark.skipif(
    torch.__version__ < "2.13",
    reason="Such a run knows its game by the random numbers of the torch that made it.",
)


def assert_ends_like_the_unbroken_run(name):
    # The history has each epoch's seconds, so a run that began again would not repeat its rows.
    assert (
        Path("run/history.csv").read_text().startswith((STORED / name / "history.csv").read_text())
    )
    for key in ("train/epochs", "train/loss", "val/loss", "test/rmse_u", "test/rmse_mu"):
        assert metrics("run")[key] == pytest.approx(UNBROKEN[name][key], rel=1e-3), key


@pytest.mark.parametrize("name", PREDICTIONS)
def test_operators_of_format_2_give_the_same_predictions(name):
    results = mfgflow.load(STORED / name).predict(**PREDICTIONS[name]["query"])
    assert max(errors(results, PREDICTIONS[name])) < 1e-6


def test_a_stopped_run_of_format_2_resumes(cli):
    shutil.copytree(STORED / "stopped", "run")
    assert "Resuming network=graph" in cli("train", "resume=run").out
    assert metrics("run")["train/epochs"] == 4 and metrics("run")["test/rmse_u"] < 1e-3


def test_an_operator_with_own_parts_gives_the_same_predictions(own_parts):
    recorded = json.loads((STORED / "own_predictions.json").read_text())
    operator = mfgflow.load(STORED / "own_operator", game=own_parts.Bridge, network=own_parts.Small)
    assert max(errors(operator.predict(**recorded["query"]), recorded)) < 1e-6


@needs_its_random_numbers
@pytest.mark.usefixtures("own_parts")
def test_a_stopped_run_with_own_parts_ends_like_the_unbroken_one(cli):
    shutil.copytree(STORED / "own_stopped", "run")
    trust = "trust=[own_parts.Bridge,own_parts.Small,own_parts.log_cosh]"
    assert "Resuming network=Small" in cli("train", "resume=run", trust).out
    assert_ends_like_the_unbroken_run("own_stopped")


@needs_its_random_numbers
@pytest.mark.usefixtures("in_empty_folder")
def test_the_same_call_continues_a_run_that_was_stopped_in_python(own_parts):
    shutil.copytree(STORED / "own_stopped_in_python", "run")
    mfgflow.train(
        own_parts.Bridge(),
        Linear(),
        vary={"toll": [0, 1]},
        network=own_parts.Small,
        loss=own_parts.log_cosh,
        n_samples=40,
        data={"batch_size": 4},
        finish=Finish(share=0.5, iterations=2),
        max_epochs=16,
        checkpoint_seconds=0,
        threads=1,
        enable_progress_bar=False,
        folder="run",
    )
    assert_ends_like_the_unbroken_run("own_stopped_in_python")


@pytest.mark.slow
@needs_its_random_numbers
@pytest.mark.usefixtures("own_parts")
def test_the_jobs_of_a_stored_sweep_with_own_parts_are_skipped(cli):
    shutil.copytree(STORED / "own_sweep", "sweep")
    out = cli("train", "-m", *SMALL, *OWN, "+network.width=3,4", "hydra.sweep.dir=sweep").out
    assert out.count("Finished earlier") == 2 and len(list(Path("sweep").glob("width*"))) == 2
    assert "2 of 2 jobs are finished" in cli("report", "sweep=sweep").out


def test_a_stored_cache_is_reused_by_a_run(cli):
    def entries(folder):
        return {path.name: path.read_bytes() for path in folder.glob("*.safetensors")}

    shutil.copytree(STORED / "cache", "cache")
    cli("train", *SMALL, "data.cache_dir=cache", "hydra.run.dir=run")
    found, stored = metrics("run"), json.loads((STORED / "cache_metrics.json").read_text())
    # data/solved counts the training games alone, and the entries show the test games too.
    # Only the games near the faces are new, which that release did not test.
    now, before = entries(Path("cache")), entries(STORED / "cache")
    assert (
        found["data/solved"] == 0 and now.items() >= before.items() and len(now) == len(before) + 1
    )
    for key in ("baseline/affine_rmse_u", "test/std_u"):
        assert found[key] == pytest.approx(stored[key], rel=1e-6), key


@pytest.mark.parametrize("stream", ["train", "validation", "test", "edge"])
def test_a_stored_cache_gives_the_labels_that_this_machine_solves(stream, tmp_path):
    """Losses after BFGS would not show that, since it magnifies the rounding of a processor."""
    family, t = Family(Quadratic(), LinearCongestion()), torch.linspace(0, 1, 7).double()
    shutil.copytree(STORED / "cache", tmp_path / "stored")
    samplers = [
        GamesDataModule(family, 40, cache_dir=str(tmp_path / x)).sampler for x in ("stored", "new")
    ]
    (stored,), (new,) = (sampler.blocks(stream, Accurate()) for sampler in samplers)
    assert [sampler.solved for sampler in samplers] == [0, len(new.parameters)]
    assert stored.u.at(t) == pytest.approx(new.u.at(t), abs=1e-6)
    if stream == "test":
        assert stored.mu.at(t) == pytest.approx(new.mu.at(t), abs=1e-6)


def with_term(own_parts, term):
    def cost(game, control, mu):
        return own_parts.Bridge.cost(game, control, mu) + term(game, mu)

    return type("Bridge", (own_parts.Bridge,), {"cost": cost})


def test_an_edited_game_is_refused_by_an_operator_of_format_2(own_parts):
    load = partial(mfgflow.load, network=own_parts.Small)
    with pytest.raises(mfgflow.InputError, match="computes something else"):
        load(STORED / "own_operator", with_term(own_parts, lambda game, mu: 0.2 * mu))
    # The stored sums do not see the toll's term, but the run's test errors are at hand.
    (run, _), tolled = STORED.glob("own_sweep/width*"), lambda game, mu: 2 * game.toll * mu
    load(run, own_parts.Bridge)
    with pytest.raises(mfgflow.InputError, match="computes something else"):
        load(run, with_term(own_parts, tolled))


def test_an_operator_of_format_2_loads_under_another_torch(own_parts, monkeypatch):
    class Shifted(torch.Generator):
        def manual_seed(self, seed):
            return super().manual_seed(seed + 1)

    monkeypatch.setattr(torch, "Generator", Shifted)
    for folder in (STORED / "own_operator", *STORED.glob("own_sweep/width*")):
        with pytest.warns(mfgflow.MfgflowWarning, match="either torch or Bridge has changed"):
            mfgflow.load(folder, own_parts.Bridge, network=own_parts.Small)


@pytest.mark.slow
def test_a_stored_sweep_is_not_taken_as_finished_for_an_edited_game(cli, own_parts, monkeypatch):
    def cost(game, control, mu, stock=own_parts.Bridge.cost):
        return stock(game, control, mu) + 2 * game.toll * mu

    monkeypatch.setattr(own_parts.Bridge, "cost", cost)
    shutil.copytree(STORED / "own_sweep", "sweep")
    sweep = "+network.width=3,4", "hydra.sweep.dir=sweep"
    assert "computes something else" in cli("train", "-m", *SMALL, *OWN, *sweep, code=1).out


def test_an_operator_of_a_class_that_was_discounted_wrongly_is_refused(own_parts):
    members = {"discount_rate": 0.5, "__str__": lambda game: f"at {game.discount_rate}"}
    printed = type("Bridge", (own_parts.Bridge,), members)
    with pytest.raises(mfgflow.InputError, match="earlier mfgflow did not discount Bridge"):
        mfgflow.load(STORED / "own_operator", printed, network=own_parts.Small)
