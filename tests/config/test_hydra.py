"""Hydra's habits: its flags, sweeps and searches, and settings that nothing would read."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfgflow
from mfgflow.runs.run_folder import RunFolder
from support.commands import ROOT, SMALL, metrics, numbers, run, wandb_runs

pytestmark = pytest.mark.usefixtures("undrawn")
RUN, SWEEP = [*SMALL, "hydra.run.dir=run"], [*SMALL, "hydra.sweep.dir=sweep"]
MONITOR = "+callbacks.lr._target_=lightning.pytorch.callbacks.LearningRateMonitor"


def configs():
    return [RunFolder(path.parent).config() for path in sorted(Path("sweep").glob("*/run.json"))]


@pytest.mark.slow
def test_a_callback_and_trainer_arguments_from_the_config(cli):
    profiler = "lightning.pytorch.profilers.SimpleProfiler"
    profile = f"+trainer.profiler={{_target_:{profiler},dirpath:profile,filename:steps}}"
    cli("train", *RUN, MONITOR, profile, "+trainer.precision=64", "scheduler=plateau")
    rows = csv.DictReader(Path("run/csv/version_0/metrics.csv").read_text().splitlines())
    assert [row["lr-Adam"] for row in rows if row["lr-Adam"]] == ["0.003"]
    assert "training_step" in Path("profile/fit-steps.txt").read_text()
    assert mfgflow.load("run").network.dtype == torch.float64


@pytest.mark.slow
def test_the_strategy_is_used(tmp_path):
    code = "import lightning\nclass Tell(lightning.Callback):\n    def on_train_start(s, t, m):\n"
    (tmp_path / "tell.py").write_text(code + "        print(type(t.strategy).__name__)\n")
    settings = "+callbacks.tell._target_=tell.Tell", "+trainer.profiler=simple"
    done = run("train", *RUN, *settings, "trainer.strategy=ddp", cwd=tmp_path)
    assert "DDPStrategy" in done.stdout and "Profiler Report" in done.stdout + done.stderr


@pytest.mark.slow
def test_several_loggers_get_the_curves_and_the_results(cli):
    Path("mine/logger").mkdir(parents=True)
    Path("mine/logger/both.yaml").write_text("defaults: [csv@a, tensorboard@b]")
    cli("train", "-cd", "mine", *RUN[1:], "logger=both")
    board = EventAccumulator("run/tensorboard/version_0").Reload()
    held_out = [row["val/loss"] for row in RunFolder("run").history()]
    assert [event.value for event in board.Scalars("val/loss")] == pytest.approx(held_out)
    assert board.Scalars("test/rmse_u")[0].value == pytest.approx(metrics("run")["test/rmse_u"])
    assert "network/parameters" in Path("run/csv/version_0/metrics.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+lr=0.5", "Nothing reads the setting 'lr'. Did you mean 'optimizer.lr'?"),
        ("+max_epochs=1", "Did you mean 'trainer.max_epochs'?"),
        ("+ckpt_path=last.ckpt", "Use resume=RUN, or init=RUN"),
        ("+optimiser.lr=1", "Did you mean 'optimizer.lr'?"),
        ("data.points=3", "data.points has no effect"),
        ("optimizer.finish.share=1 scheduler=constant", "scheduler has no effect"),
        ("hydra/launcher=joblib", "hydra/launcher has no effect"),
        ("+lr=0.01 optimizer.lr=${lr}", None),
    ],
)
def test_no_setting_is_ignored_without_a_word(cli, overrides, message):
    err = cli("train", *RUN, "trainer.enable_progress_bar=false", *overrides.split()).err
    assert (message in err and err.count("\n") == 1) if message else err == ""


def test_the_other_commands_warn_too(cli):
    assert "Did you mean 'model.b'" in cli("solve", "eta=[1,0,0]", "kappa=[0,0,0]", "+b=2").err


@pytest.mark.slow
def test_globs_and_keys_of_swept_groups(cli):
    cli("train", "-m", *SWEEP, "loss=glob(*)", "network=mlp,resnet", "network.standardize=false")
    found = {(c["loss"]["_target_"][9:], c["network"]["_target_"][17:]) for c in configs()}
    assert found == {(a, b) for a in ("MSELoss", "SmoothL1Loss") for b in ("MLP", "ResNet")}
    assert [config["network"]["standardize"] for config in configs()] == [False] * 4


@pytest.mark.slow
def test_jobs_that_would_be_the_same_are_named(cli):
    assert "is not run again" in cli("train", "-m", *SWEEP[1:], "logger=csv,tensorboard").err


@pytest.mark.slow
def test_auto_stands_for_a_swept_value_only_if_it_comes_to_that(cli):
    assert "is not run again" in cli("train", "-m", *SWEEP, "network.depth=auto,2").err
    deeper = "model=epidemic", "data.adaptive=0.3", "network.depth=auto,2"
    assert "Write network.depth=3 for auto" in cli("train", "-m", *SWEEP, *deeper, code=1).err


@pytest.mark.slow
def test_hydras_own_flags(cli):
    Path("mine").mkdir()
    Path("mine/small.yaml").write_text("defaults: [train, _self_]\nnetwork: {width: 5}")
    for flags in (["--config-path", "mine"], ["--config-dir=mine"]):
        shown = cli("train", *flags, "--config-name", "small", "-c", "job", "-p", "network.width")
        assert shown.out == "5\n"
    cli("train", "-cp", "mine", *RUN, "-cn", "small")
    assert mfgflow.load("run").network.arguments["width"] == 5
    assert "Configuration groups" in cli("train", "--hydra-help").out
    assert "hydra_bash_completion" in cli("train", "-sc", "install=bash").out
    assert "Config search path" in cli("solve", "--info", "searchpath").out


@pytest.mark.slow
def test_the_grid_of_width_and_depth(cli):
    params = yaml.safe_load(cli("train", "sweep=width_depth", "--cfg", "hydra").out)
    assert {*params["hydra"]["sweeper"]["params"]} == {"network.width", "network.depth", "seed"}
    cli("train", "sweep=width_depth", *SWEEP, "network.width=4", "seed=0")
    assert [config["network"]["depth"] for config in configs()] == [2, 4, 6]


@pytest.mark.slow
def test_a_search_prints_its_best_settings_and_continues(cli):
    search = "sweep=optuna", *SWEEP, "hydra.sweeper.n_trials=3", "network.width=4,8"
    out = cli("train", *search).out
    assert len({config["optimizer"]["lr"] for config in configs()}) == 3
    best = min(Path("sweep").glob("*/run.json"), key=lambda path: metrics(path.parent)["val/loss"])
    (line,) = [line for line in out.splitlines() if line.startswith("Best")]
    assert f"optimizer.lr={RunFolder(best.parent).config()['optimizer']['lr']}" in line
    assert "logger" not in line and str(best.parent) in out
    assert cli("train", *search).out.count("Finished earlier") == 3
    assert "3 of 3 jobs" in cli("report", "sweep=sweep").out


@pytest.mark.slow
def test_a_failing_sweeper_fails_the_command(cli):
    search = "-m", *SWEEP, "hydra/sweeper=optuna"
    assert "backwards" in cli("train", *search, "optimizer.lr=interval(1e-2,1e-4)", code=1).err
    err = cli("train", *search, "optimizer.lr=tag(log,interval(0,0.1))", code=1).err
    assert "The sweep stopped: ValueError" in err and "Traceback" not in err


@pytest.mark.slow
def test_rerun_repeats_and_overrides_apply_as_they_did(cli):
    recipe = "scheduler=one_cycle", "model.b=3"
    cli("train", *RUN, *recipe)
    cli("train", "rerun=run", "hydra.run.dir=again")
    assert numbers("again") == numbers("run")
    changes = "seed=1", "optimizer.lr=0.01", "network=mlp"
    cli("train", "rerun=run", *changes, "hydra.run.dir=changed")
    cli("train", *SMALL, *recipe, *changes, "hydra.run.dir=fresh")
    assert numbers("changed") == numbers("fresh")
    cli("train", "-m", "rerun=run", "model=quadratic,epidemic", "hydra.sweep.dir=sweep")
    assert [config["terminal_cost"]["high"] for config in configs()] == [10, 1]


@pytest.mark.slow
def test_init_fine_tunes(cli, trained):
    err = cli("train", f"resume={trained}", "trainer.max_epochs=6", code=1).err
    assert f"init={trained}" in err
    start = f"init={trained}", *SMALL, "data.n_samples=400"
    cli("train", *start, "optimizer=sgd", "optimizer.lr=1e-12", "hydra.run.dir=still")
    assert metrics("still")["test/rmse_u"] == pytest.approx(metrics(trained)["test/rmse_u"], 1e-2)
    for name, settings in (("tuned", start), ("cold", start[1:])):
        cli("train", *settings, "model.b=3.5", f"hydra.run.dir={name}")
    assert metrics("tuned")["test/rmse_u"] < metrics("cold")["test/rmse_u"] / 2
    assert "trained with width 32, not 8" in cli("train", *start, "network.width=8", code=1).err


@pytest.mark.slow
def test_a_saved_config_is_neither_trusted_nor_interpolated(cli):
    cli("train", *RUN)
    path = Path("run/config.yaml")
    text = path.read_text()
    path.write_text(text.replace("callbacks: {}", "callbacks: {a: {b: [{_target_: this.s}]}}"))
    assert "never imports" in cli("train", "rerun=run", code=1).err
    path.write_text(text.replace("activation: silu", "activation: ${oc.env:HOME}"))
    assert "has an interpolation" in cli("train", "rerun=run", code=1).err


@pytest.mark.slow
def test_the_command_of_a_wandb_agent(tmp_path):
    """W&B's own code turns the sweep file into the command; its server's part is played here."""
    from wandb.sdk.launch.sweeps.utils import create_sweep_command, create_sweep_command_args

    sweep = yaml.safe_load((ROOT / "wandb_sweep.yaml").read_text())
    chosen = {key: (x.get("values") or [x["min"]])[0] for key, x in sweep["parameters"].items()}
    chosen |= {"trainer.early_stopping": None, "data.check_uniqueness": False}
    flags = create_sweep_command_args({"args": {k: {"value": v} for k, v in chosen.items()}})
    parts = {"${env}": ["/usr/bin/env"], "${program}": [sweep["program"]], "${args}": flags["args"]}
    command = [word for part in create_sweep_command(sweep["command"]) for word in parts[part]]
    (tmp_path / "params.yaml").write_text(json.dumps({k: {"value": v} for k, v in chosen.items()}))
    agent = {"RUN_ID": "abc123", "SWEEP_ID": "s1", "PROJECT": "theirs", "TAGS": "a,b"}
    agent |= {"SWEEP_PARAM_PATH": "params.yaml", "NAME": "calm-sweep-1", "RUN_GROUP": "search"}
    environment = os.environ | {f"WANDB_{name}": value for name, value in agent.items()}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run([*command, *RUN[1:]], cwd=tmp_path, env=environment, check=True)
    (logged,) = wandb_runs(tmp_path / "run")
    opening = next(record["run"] for record in logged["records"] if record["type"] == "run")
    expected = {"run_id": "abc123", "sweep_id": "s1", "project": "theirs", "tags": ["a", "b"]}
    expected |= {"display_name": "calm-sweep-1", "run_group": "search"}
    assert {key: opening[key] for key in expected} == expected
    assert logged["config"]["optimizer"]["lr"] == 1e-4 and logged["config"]["width"] == 16
    assert logged["summary"][sweep["metric"]["name"]] == metrics(tmp_path / "run")["val/loss"]


@pytest.mark.slow
def test_wandb_gets_the_whole_curve_and_is_finished_after_a_failure_of_its_own(cli, monkeypatch):
    import wandb

    def broken(*arguments, **options):
        raise RuntimeError("out of order")

    monkeypatch.setattr(wandb.Run, "log_artifact", broken)
    assert "out of order" in cli("train", *RUN[1:], "logger.tags=paper").err
    (logged,) = wandb_runs("run")
    rows = [
        record["history"]["item"] for record in logged["records"] if record["type"] == "history"
    ]
    for key in ("train/loss", "val/loss", "lr", "time/train_s"):
        expected = [(x["epoch"], x[key]) for x in RunFolder("run").history() if key in x]
        assert [(row["epoch"], row[key]) for row in rows if key in row] == expected
    assert logged["state"] == "finished" and logged["tags"] == ["paper"]


@pytest.mark.slow
def test_a_length_that_is_set_holds_and_a_hidden_file_is_named(cli):
    Path("mine/network").mkdir(parents=True)
    Path("mine/network/mlp.yaml").write_text("width: 5")
    err = cli("train", "-cd", "mine", *RUN, "optimizer=adam", "+scheduler.T_max=3").err
    assert "takes our network/mlp.yaml before yours" in err
    assert [row["lr"] / 3e-3 for row in RunFolder("run").history()] == pytest.approx(
        [1, 0.75, 0.25, 0]
    )
