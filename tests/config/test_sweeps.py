import json
import os
import re
import sys

import lightning
import pytest

from mfgflow.analysis.sweep import read_sweep
from mfgflow.progress import display
from support.commands import SWEEP, jobs, metrics, run, wandb_runs

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("undrawn")]


def test_a_failing_job_stops_no_other_and_the_sweep_continues(cli, tmp_path):
    command = ["-m", *SWEEP, "network.width=0,8,16"]
    out = cli("train", *command, code=1).out
    assert [line.split()[:2] for line in out.splitlines() if line.startswith("width=")] == [
        ["width=0", "failed"],
        ["width=8", "finished"],
        ["width=16", "finished"],
    ]
    wide, narrow = jobs(tmp_path)
    assert (
        narrow.name.startswith("width-8_") and len(list((tmp_path / "sweep").glob("width*"))) == 2
    )
    stamp, expected = (narrow / "metrics.json").stat().st_mtime_ns, metrics(wide)["test/rmse_u"]
    (wide / "metrics.json").unlink()
    assert "1 of 3 jobs are finished" in cli("report", "sweep=sweep").out
    page = (tmp_path / "sweep" / "report" / "report.md").read_text()
    assert (
        "| width=16, seed=0 | unfinished |" in page
        and "| width=0, seed=0 | failed | In network" in page
    )

    out = cli("train", *command, code=1).out
    assert "Finished earlier: width=8" in out and "Resuming" in out
    assert metrics(wide)["test/rmse_u"] == expected

    cli("train", "-m", *SWEEP, "network.width=8", "trainer.max_epochs=5")
    assert len(jobs(tmp_path)) == 3 and (narrow / "metrics.json").stat().st_mtime_ns == stamp
    assert read_sweep("sweep").keys == ["network.width", "trainer.max_epochs"]


def test_numbered_folders_are_not_overwritten_either(cli, tmp_path):
    numbered = ["-m", *SWEEP, "hydra.sweep.subdir=${hydra.job.num}"]
    cli("train", *numbered, "seed=0")
    before = metrics("sweep/0")
    assert "differs in its settings" in cli("train", *numbered, "seed=1", code=1).out
    assert metrics("sweep/0") == before


def test_parallel_jobs_solve_once_and_log_a_wandb_run_each(tmp_path):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "data.cache_dir=cache"
    diverging = "network=mlp", "optimizer=sgd", "optimizer.lr=0.01,1e12"
    run(
        "train", "-m", *SWEEP[1:], *launcher, *diverging, "network.width=8,16", cwd=tmp_path, code=1
    )
    finished = [job for job in jobs(tmp_path) if (job / "metrics.json").exists()]
    assert len(finished) == 2 and sum(metrics(job)["data/solved"] for job in finished) == 40
    runs = wandb_runs(tmp_path / "sweep")
    assert len({logged["run_id"] for logged in runs}) == 4
    assert {logged["group"] for logged in runs} == {"sweep"}
    assert sorted(logged["state"] for logged in runs) == [
        "failed",
        "failed",
        "finished",
        "finished",
    ]

    (logged,) = wandb_runs(finished[0])
    config, result = logged["config"], metrics(finished[0])
    assert logged["name"] == "optimizer.lr=0.01 width=16"
    assert [config[key] for key in ("width", "depth", "seed", "game")] == [16, 4, 0, "quadratic"]
    assert config["parameters"] == result["network/parameters"] and "${" not in json.dumps(config)
    assert {key: logged["summary"][key] for key in result} == result
    records = json.dumps(logged["records"])
    assert '"step_metric": "epoch"' in records and "weights.safetensors" in records
    assert "figures/trajectories" in logged["summary"]


class Drawing(lightning.Callback):
    """Draws the progress after each step, so that a test need not wait for the clock."""

    def on_train_batch_end(self, *_):
        display.draw()


def test_parallel_jobs_each_tell_of_their_progress(tmp_path):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    drawn = f"+callbacks.drawing._target_={__name__}.Drawing"
    paths = filter(None, [os.environ.get("PYTHONPATH"), *sys.path])
    env = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    said = run("train", "-m", *SWEEP, *launcher, drawn, "seed=0,1", cwd=tmp_path, env=env).stderr
    for seed in (0, 1):
        assert re.search(rf"^\[seed={seed}\] Training on minibatches: .* in all$", said, re.M), said


def test_submitit_runs_a_sweep_and_the_slurm_config_composes(cli, tmp_path):
    run("train", "-m", *SWEEP, "hydra/launcher=submitit_local", "seed=0,1", cwd=tmp_path)
    assert [metrics(job)["train/epochs"] for job in jobs(tmp_path)] == [4, 4]
    shown = cli("train", "hydra/launcher=slurm", "--cfg", "hydra").out
    assert "SlurmLauncher" in shown and "max_num_timeout: 3" in shown
