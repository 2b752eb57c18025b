"""Sweeps and DDP under stand-ins for Slurm's commands, which run the jobs on this machine."""

import os
import signal
import time

import pytest
from filelock import FileLock

from mfgflow.runs.sweep_folder import SweepFolder
from mfgflow.training.trainer import build_trainer
from support.commands import SMALL, run, start, wait_for

pytestmark = pytest.mark.slow

STAND_INS = {
    "sbatch": """export SLURM_JOB_ID=$$ SLURM_NTASKS=1 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0
cp "$1" submitted.sh
bash "$1" >worker.log 2>&1 &
echo Submitted batch job $$""",
    "srun": """while [ "${1#--}" != "$1" ]; do [ "$1" = --unbuffered ] || shift; shift; done
SLURM_STEP_NUM_TASKS=1 "$@" &
echo $! >worker.pid
wait $!
echo $? >worker.code""",
    "sacct": "echo 'JobID|State|NodeList'",
    "scontrol": 'echo "$@" >>scontrol.log',
}
SWEEP = "-m", *SMALL, "hydra/launcher=slurm", "hydra.sweep.dir=sweep"


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    for name, script in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.usefixtures("slurm")
def test_a_login_node_submits_what_it_could_not_run(tmp_path):
    asked = "trainer.accelerator=gpu", "hydra.launcher.gpus_per_node=1", "data.n_samples=50000000"
    said = run("train", *SWEEP, *asked, cwd=tmp_path, code=1).stdout
    assert "--gpus-per-node=1" in (tmp_path / "submitted.sh").read_text()
    assert "failed" in said and "A GPU" in said  # as the worker found, which has none either


@pytest.mark.usefixtures("slurm")
def test_a_preempted_worker_saves_and_is_queued_again(tmp_path):
    """Slurm sends SIGTERM, and a little later the signal on which submitit queues the job."""
    long = "optimizer=adam", "trainer.max_epochs=1000000", "+trainer.log_every_n_steps=1"
    process = start("train", *SWEEP, *long, "trainer.checkpoint_seconds=1000", cwd=tmp_path)
    code = tmp_path / "worker.code"
    try:
        wait_for(lambda: any((tmp_path / "sweep").glob("*/csv/*/metrics.csv")), process)
        sweep, worker = SweepFolder(tmp_path / "sweep"), int((tmp_path / "worker.pid").read_text())
        (job,) = sweep.jobs()
        assert sweep.status(job) == "running" and not sweep.run(job).checkpoint.exists()
        os.kill(worker, signal.SIGTERM)
        wait_for(sweep.run(job).history_file.exists, process)
        time.sleep(1)
        assert not code.exists()
        os.kill(worker, signal.SIGUSR2)
        wait_for(lambda: code.exists() and code.read_text(), process)
    finally:
        process.kill()
        process.communicate()
    assert int(code.read_text()) != 0 and sweep.run(job).checkpoint.is_file()
    assert (tmp_path / "scontrol.log").read_text().startswith("requeue")


def test_each_task_of_an_srun_logs_its_own_run(tmp_path):
    task = {"JOB_ID": "7", "NTASKS": "4", "STEP_NUM_TASKS": "4", "PROCID": "2", "LOCALID": "2"}
    env = os.environ | {f"SLURM_{name}": value for name, value in task.items()}
    run("train", *SMALL, "hydra.run.dir=run", cwd=tmp_path, env=env)
    assert "test/rmse_u" in (tmp_path / "run/csv/version_0/metrics.csv").read_text()


@pytest.mark.usefixtures("undrawn")
def test_repeating_a_sweep_leaves_a_running_job_alone(cli):
    command = "train", "-m", *SMALL, "seed=0,1", "hydra.sweep.dir=sweep"
    cli(*command)
    sweep = SweepFolder("sweep")
    job = sweep.jobs()[0]
    folder = sweep.run(job)
    results = folder.metrics_file.rename("elsewhere.json")
    with FileLock(folder.path / ".lock"):
        said = cli(*command, code=1)
    assert " running" in said.out and "failed" not in said.out and "still running" in said.err
    job.error = "An earlier attempt died."
    sweep.write(job)
    folder.metrics_file.write_text(results.read_text())
    assert "2 of 2 jobs are finished" in cli("report", "sweep=sweep").out


def test_ddp_under_sbatch_starts_its_own_ranks_and_srun_must_give_enough(tmp_path, monkeypatch):
    allocation = {"JOB_ID": "7", "NTASKS": "1", "PROCID": "0", "LOCALID": "0", "JOB_NAME": "x"}
    for name, value in allocation.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    options = {"devices": 2, "strategy": "ddp", "accelerator": "cpu"}
    trainer = build_trainer(options, [], [], None)
    assert trainer.world_size == 2
    assert not trainer.strategy.cluster_environment.creates_processes_externally
    said = run("train", *SMALL, "trainer=ddp", "trainer.num_nodes=2", cwd=tmp_path, code=1).stderr
    assert "srun --nodes=2 --ntasks-per-node=2" in said
