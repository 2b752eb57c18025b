import subprocess
import sys

import numpy as np
import pytest
import torch

from support.commands import SMALL, metrics, run
from support.reference import CYBERSECURITY, QUADRATIC

GAME = "eta=[1,0,0] kappa=[0,0,0]"


@pytest.mark.usefixtures("clock")
def test_solve_inline(cli, tmp_path):
    case = CYBERSECURITY["largest_penalty"]
    game = "model=cybersecurity", "eta=[0.25,0.25,0.25,0.25]", "kappa=10"
    result = cli("solve", *game, "rates=true", "output=out/a.npz", "figure=a.svg")
    archive = np.load(tmp_path / "out" / "a.npz")
    assert archive["u"].shape == archive["mu"].shape == (1, 101, 4) and archive["rates"].shape == (
        1,
        101,
        8,
    )
    assert abs(archive["u"][0, 0] - case["u"][0]).max() < 5e-6
    assert (
        archive["converged"].all()
        and archive["iterations"] > 1
        and archive["exploitability"] < 1e-9
    )
    assert (
        f"{case['u'][0][0]:.4f}" in result.out and not result.err and (tmp_path / "a.svg").exists()
    )


def test_solve_a_file_with_a_column_for_a_constant(cli, tmp_path):
    (tmp_path / "games.csv").write_text(
        "eta_1,eta_2,eta_3,kappa_1,kappa_2,kappa_3,b\n.7,.2,.1,.9,.1,.5,.25\n"
    )
    cli("solve", "input=games.csv", "output=a.npz", "times=2")
    assert abs(np.load("a.npz")["u"][0, 0] - QUADRATIC["clipped_rates"]["u"][0]).max() < 1e-6


def test_a_failed_solve_names_its_games_and_keeps_the_rest(cli, tmp_path):
    (tmp_path / "games.csv").write_text(
        "name,eta_1,eta_2,eta_3,congestion\ncalm,1,0,0,1\nwild,1,0,0,200\n"
    )
    settings = "terminal_cost=zero", "solver.update=constant", "solver.max_iterations=20"
    assert (
        "did not converge: wild."
        in cli("solve", "input=games.csv", "output=a.npz", *settings, code=1).err
    )
    assert np.load("a.npz")["converged"].tolist() == [True, False]


def test_predict_and_evaluate(cli, trained, tmp_path):
    (tmp_path / "games.csv").write_text("eta_1,eta_2,eta_3,kappa_1,kappa_2,kappa_3\n1,0,0,1,0,0\n")
    cli("predict", f"run={trained}", "input=games.csv", "output=a.npz", "times=2")
    assert abs(np.load("a.npz")["mu"][0, 1] - QUADRATIC["corner"]["mu"][-1]).max() < 1e-5
    cli("predict", f"run={trained}", "input=games.csv", "output=a.npz", "mu=false")
    assert "mu" not in np.load("a.npz")
    warned = cli("predict", f"run={trained}", "eta=[0.333,0.333,0.333]", "kappa=[0,0,2]").err
    assert "rescaled" in warned and "Outside the box" in warned
    assert f"{metrics(trained)['test/rmse_u']:.3g}" in cli("evaluate", f"run={trained}").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train network.widht=3", "Did you mean 'network.width'"),
        ("solve solver=euler solver.method=newton", "Choose from: solver.update, solver.damping"),
        ("train netwrk=mlp", "Did you mean 'network'"),
        ("train width=3", "Did you mean 'network.width'"),
        ("train +data.batchsize=3", "Did you mean 'batch_size'"),
        ("train +network.widht=3", "Did you mean 'width'"),
        ("train model=graph +model.congestoin=3", "Did you mean 'congestion'"),
        ("train model=quadratik", "Did you mean 'quadratic'"),
        ("train experiment=paper/quadratic_3", "Did you mean 'paper/quadratic_d3'"),
        ("train solver.update=fictitious", "Did you mean 'fictitious_play'"),
        ("train model.d=0", "d must be a whole number from 2"),
        ("train model.d=2.5", "not 2.5"),
        ("train network.width=-1", "width must be a whole number"),
        ("train data.batch_size=0", "batch_size must be"),
        ("train trainer.max_epochs=0", "max_epochs must be"),
        ("train model.T=0", "T must be a finite number above 0"),
        ("train model.b=-1", "b must be a finite number above 0"),
        ("train model=cybersecurity model.k_I=nan", "k_I must be a finite number"),
        ("train optimizer.lr=abc", "optimizer.lr must be"),
        ("train optimizer.weight_decay=-1", "In optimizer"),
        ("train seed=-1", "seed must be"),
        ("train data.n_samples=2", "Raise data.n_samples"),
        ("train data.n_samples=100000000 model.d=100", "GB of memory"),
        ("train network.width=60000 network.depth=900", "GB of memory"),
        ("train data.labels=point", "learns whole trajectories"),
        ("train terminal_cost=infection", "does not fit Quadratic"),
        ("train model=cybersecurity network=equivariant", "does not treat all states alike"),
        ("train solver=euler model.d=100", "unstable"),
        ("train +vary.congestoin=[1,2]", "Did you mean 'congestion'"),
        ("train vary.b=[1,2]", "+vary.b="),
        ("train +vary.T=[1,2]", "T cannot vary"),
        ("train +vary.b=[6,2]", "high end of vary.b"),
        ("train +vary.b=[-1,2]", "b must be a finite number above 0"),
        ("train model.b=0.25 model.congestion=-20", "several equilibria"),
        ("train model=graph model.edges=nowhere.csv", "no file nowhere.csv"),
        ("train model._target_=nowhere.Game", "Cannot find the module 'nowhere'"),
        ("train resume=nowhere", "no run at nowhere"),
        ("train hydra.run.dir=/dev/null/run", "Cannot write"),
        ("train seed=0,1", "Add -m"),
        ("train -m seed=0,1 network.width=0", "width must be"),
        ("train -m seed=0,1 trainer=ddp trainer.accelerator=cpu", "DDP inside a sweep"),
        ("train +trainer.precison=64", "Did you mean 'precision'"),
        ("train trainer.precision=64", "+trainer.precision="),
        ("train +trainer.precision=63", "In trainer: Precision"),
        ("train +trainer.precision=bf16-mixed", "optimizer=adam"),
        ("train trainer.strategy=dpp", "In trainer"),
        ("train +trainer.logger=false", "not under trainer"),
        ("train +callbacks.stop.patience=3", "+callbacks.stop._target_="),
        ("train +callbacks.a._target_=lightning.pytorch.callbacks.EarlyStoping", "'EarlyStopping'"),
        ("train +callbacks.a._target_=lightning.pytorch.callbacks.EarlyStopping", "'monitor'"),
        ("train +callbacks.a._target_=torch.nn.ReLU", "is no Callback"),
        ("train logger=[csv,wandb]", "takes one option"),
        ("train logger.project=team/proj", "logger.entity"),
        (f"train logger.tags=[{'x' * 65}]", "1 to 64 characters"),
        ("train +logger.note=a", "Did you mean 'notes'"),
        ("train network=own", "network._target_"),
        ("train init=nowhere", "no run or operator at nowhere"),
        ("train rerun=RUN resume=RUN", "Give one of them"),
        ("train -m loss=glob(x*)", "matches nothing"),
        ("train -m network=mlp,basis network.standardize=false", "no setting"),
        ("train --config-name=nowhere", "no config 'nowhere'"),
        (
            "train network=own network._target_=torch.nn.Linear sweep=depth",
            "which this config lacks",
        ),
        ("solve model=lab", "A file of your own needs its --config-dir"),
        ("predict run=RUN model.b=2", "constants.b="),
        ("solve", "Give one game as eta="),
        ("solve eta=[0.5,0.6,0] kappa=[0,0,0]", "sums to 1.1"),
        ("solve eta=[0.5,0.5] kappa=[0,0,0]", "eta needs 3"),
        ("solve eta=[1,0,0] kappa=[0,inf,0]", "not finite"),
        ("solve eta=1,0,0", "in brackets"),
        (f"solve {GAME} times=0", "times must be"),
        (f"solve {GAME} times=2.5", "times must be"),
        (f"solve {GAME} +constants.b=0", "b must be"),
        (f"solve {GAME} output=a.txt", "must end in .npz"),
        (f"solve {GAME} output=/dev/null/a.npz", "Cannot write"),
        (f"solve {GAME} figure=a.bmp", "must end in .png"),
        ("solve input=a=é(1).csv", "'input=\"a=é(1).csv\"'"),
        ("solve input=nowhere.csv", "no file nowhere.csv"),
        (f"predict {GAME}", "Name a run folder"),
        (f"predict run=nowhere {GAME}", "no run or operator at nowhere"),
        ("predict run=RUN eta=[1,0,0,0] kappa=1", "eta needs 3"),
        ("evaluate run=RUN n_test=0", "n_test must be"),
        ("report sweep=nowhere", "no sweep at nowhere"),
    ],
)
@pytest.mark.usefixtures("clock")
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, tmp_path, trained, command, message):
    result = cli(*command.replace("RUN", str(trained)).split(), code=1)
    assert message in result.err and result.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
@pytest.mark.parametrize("command", ["train trainer.accelerator=gpu", f"solve {GAME} device=cuda"])
def test_a_missing_gpu_is_refused(cli, command):
    assert "PyTorch sees 0" in cli(*command.split(), code=1).err


@pytest.mark.slow
def test_a_bug_keeps_its_traceback(tmp_path):
    (tmp_path / "buggy.py").write_text("def game(**constants):\n    return 1 / 0\n")
    done = run("train", "model._target_=buggy.game", cwd=tmp_path, code=1)
    assert "Traceback" in done.stderr and "buggy.py" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "argument", "shown", "unloaded"),
    [
        *(
            (name, "--help", "examples:", "torch")
            for name in ("train", "solve", "predict", "evaluate", "report")
        ),
        ("train", "sed=1", "Did you mean 'seed'", "torch"),
        ("train", "model.d=0", "whole number", "lightning"),
    ],
)
def test_help_and_refusals_load_nothing_heavy(tmp_path, name, argument, shown, unloaded):
    command = [sys.executable, "-X", "importtime", "-m", f"mfgflow.cli.{name}", argument]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert shown in done.stdout + done.stderr
    assert "hydra" in loaded and not loaded & {unloaded, "lightning", "wandb"}


@pytest.mark.slow
def test_a_normal_run_prints_only_its_own_words(tmp_path):
    done = run("train", *SMALL[1:], "trainer.enable_progress_bar=false", cwd=tmp_path)
    assert done.stderr == ""
    starts = ("Training network", "The costs", "W&B logged offline", "  ", "The operator")
    starts += ("Chosen for this run:", "On unseen games", "With mu and the error")
    starts += ("Its labels and training", "At these speeds")
    assert all(line.startswith(starts) for line in done.stdout.splitlines())
    assert done.stdout.count("wandb sync") == 1


def test_the_commands_start_under_the_argparse_of_python_3_14():
    code = """
import argparse
def check(parser, action):
    if action.help and "%" in action.help:
        parser._get_formatter()._expand_help(action)
def add(parser, *names, stock=argparse.ArgumentParser.add_argument, **options):
    parser._check_help(action := stock(parser, *names, **options))
    return action
argparse.ArgumentParser._check_help, argparse.ArgumentParser.add_argument = check, add
from mfgflow.cli.train import main
main()
"""
    assert b"max_epochs" in subprocess.check_output([sys.executable, "-c", code, "--cfg", "job"])


HERD = "model=herding", "eta=[0.495,0.505]", "kappa=0"


@pytest.mark.slow
@pytest.mark.usefixtures("clock")
def test_the_commands_speak_of_several_equilibria(cli):
    assert "Game 1 has other equilibria" in cli("solve", *HERD).err
    assert not cli("solve", *HERD[:2], "kappa=1.5").err
    picked = cli("solve", *HERD, "start=[0,1]")
    assert "mu(2) = 0.06615" in picked.out and not picked.err
    assert "Found 3 equilibria" in cli("solve", *HERD, "equilibria=true", "output=all.npz").out
    assert np.load("all.npz")["name"].tolist() == [f"equilibrium {n}" for n in (1, 2, 3)]
    stopped = cli("train", *SMALL, "model=herding", "terminal_cost.low=0", code=1)
    assert "several equilibria" in stopped.err
