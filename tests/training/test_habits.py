"""What users of Lightning and Hydra do out of habit."""

from functools import partial
from pathlib import Path

import fsspec
import pytest
import torch
from lightning.pytorch import callbacks
from torch.optim.lr_scheduler import OneCycleLR

import mfgflow
from mfgflow import InputError, MfgflowWarning
from mfgflow.games import Family, LinearCongestion, Quadratic
from mfgflow.training import Finish, Schedule
from support.commands import SMALL

pytestmark = [
    pytest.mark.usefixtures("undrawn", "in_empty_folder"),
    pytest.mark.filterwarnings("ignore::UserWarning:lightning"),
]
PARTS = Quadratic(d=3), LinearCongestion()
train = partial(mfgflow.train, *PARTS, n_samples=100, enable_progress_bar=False, max_epochs=8)


def test_averaging_beside_the_finish_says_why_it_harms():
    with pytest.warns(MfgflowWarning, match="an average lags behind"):
        train(callbacks=callbacks.EMAWeightAveraging(), max_epochs=2)


@pytest.mark.parametrize(
    "options",
    [
        {"callbacks": callbacks.StochasticWeightAveraging(0.05, 2, annealing_epochs=1)},
        {"callbacks": callbacks.EMAWeightAveraging(decay=0.7), "early_stopping": 2},
    ],
    ids=["SWA", "EMA"],
)
@pytest.mark.filterwarnings("ignore:The held-out loss ended")
def test_the_reported_loss_is_that_of_the_saved_operator(options):
    run = train(network="mlp", finish=None, folder="run", data={"labels": "trajectory"}, **options)
    data = mfgflow.GamesDataModule(Family(*PARTS), 100, labels="trajectory")
    parameters, t, u = data.labels("validation")
    errors = mfgflow.load("run").u(parameters[:, :3], parameters[:, 3:], times=t) - u
    assert run.metrics["val/loss"] == pytest.approx(float(errors.square().mean()), rel=1e-4)
    if "early_stopping" in options:
        best = min(row["val/loss"] for row in run.history)
        assert run.metrics["val/loss"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("share", "said"), [(1, "has no effect"), (0.5, "acts only before")])
def test_a_weight_decay_that_the_finish_ignores_is_named(cli, share, said):
    decay = "optimizer.weight_decay=100", f"optimizer.finish.share={share}"
    assert f"optimizer.weight_decay {said}" in cli("train", *SMALL, *decay).err
    with pytest.warns(MfgflowWarning, match=f"optimizer.weight_decay {said}"):
        optimizer = partial(torch.optim.Adam, weight_decay=100)
        train(optimizer=optimizer, finish=Finish(share=share), max_epochs=2)


def test_one_cycle_anneals_while_the_accumulation_grows():
    schedule = Schedule(partial(OneCycleLR, max_lr=1e-2), "step", "total_steps")
    growing = callbacks.GradientAccumulationScheduler({0: 1, 2: 5})
    options = {"finish": None, "data": {"batch_size": 8}, "max_epochs": 20}
    rates = [row["lr"] for row in train(scheduler=schedule, callbacks=growing, **options).history]
    assert max(rates) > 9e-3 and rates[-1] < 1e-4


def test_the_finder_of_the_learning_rate_stays_out_of_the_finish():
    finder = callbacks.LearningRateFinder(num_training_steps=40)
    history = train(callbacks=finder).history
    assert history[0]["lr"] == pytest.approx(finder.optimal_lr.suggestion())
    assert ["lr" in row for row in history] == [True] * 2 + [False] * 6
    with pytest.raises(InputError, match="no learning rate to find"):
        train(callbacks=finder, finish=Finish(share=1))


def test_a_misspelt_monitor_gets_the_names_that_there_are():
    with pytest.raises(InputError, match="`val_loss` which is not available.*val/loss"):
        train(callbacks=callbacks.EarlyStopping("val_loss"))


def test_a_checkpoint_goes_to_a_url():
    train(callbacks=callbacks.ModelCheckpoint("memory://kept", "best"), max_epochs=2)
    assert fsspec.filesystem("memory").exists("kept/best.ckpt") and not [*Path().iterdir()]


def test_a_users_last_checkpoint_lies_beside_that_of_the_run():
    train(callbacks=callbacks.ModelCheckpoint(save_last=True), folder="run", max_epochs=2)
    assert Path("run/checkpoints/latest.ckpt").is_file()
    assert torch.load("run/checkpoints/last.ckpt")["callbacks"]["LastCheckpoint"]
    with pytest.raises(InputError, match="is the run's own"):
        train(callbacks=callbacks.ModelCheckpoint(filename="last"), folder="other")


def test_a_named_gpu_reaches_the_trainer(monkeypatch):
    class Built(Exception):
        pass

    def build(options, *_):
        raise Built(options["accelerator"], options["devices"])

    def plan_on_second_gpu(*arguments, original=mfgflow.training.plan.Plan.of):
        plan = original(*arguments)
        plan.request.trainer["accelerator"] = "cuda:1"
        plan.sampler.pilot.device = torch.device("cuda:1")
        return plan

    monkeypatch.setattr("mfgflow.training.attempt.build_trainer", build)
    monkeypatch.setattr("mfgflow.training.plan.Plan.of", plan_on_second_gpu)
    monkeypatch.setattr("mfgflow.training.preflight.check", lambda plan: None)  # It needs the GPU.
    with pytest.raises(Built, match=r"'cuda', \[1\]"):
        train()


def test_a_search_for_the_highest_loss_is_refused(cli):
    search = "sweep=optuna", "hydra.sweeper.direction=maximize"
    assert "best when low" in cli("train", *SMALL, *search, code=1).err


@pytest.mark.slow
def test_a_search_keeps_its_study_in_a_database(cli):
    study = "hydra.sweeper.storage=sqlite:///study.db", "hydra.sweeper.study_name=mine"
    said = cli("train", *SMALL, "sweep=optuna", "hydra.sweeper.n_trials=2", *study).out
    assert "Best, with val/loss" in said and Path("study.db").is_file()
