"""DDP in real processes on the CPU."""

import os
import signal

import psutil
import pytest
import torch

from mfgflow.runs.run_folder import RunFolder
from support.commands import SMALL, metrics, run, start, wait_for

pytestmark = pytest.mark.slow
DDP = *SMALL, "trainer=ddp", "hydra.run.dir=run"

UNLIKE = '''
import lightning, torch
from mfgflow.training import bfgs

class Unlike(lightning.Callback):
    """The second rank rounds its products differently, and each rank stores its last weights."""

    def on_fit_start(self, trainer, module):
        exact, error = bfgs._product, 1e-4 * trainer.global_rank
        bfgs._product = lambda matrix, vector: exact(matrix, vector) * (1 + error)

    def on_train_end(self, trainer, module):
        weights = torch.nn.utils.parameters_to_vector(module.parameters())
        torch.save(weights, f"{trainer.global_rank}.pt")
'''


def test_unlike_ranks_share_their_point_their_labels_and_their_adaptive_games(tmp_path):
    (tmp_path / "unlike.py").write_text(UNLIKE)
    own = "+callbacks.unlike._target_=unlike.Unlike", "data.cache_dir=cache"
    run("train", *DDP, *own, "data.adaptive=0.25", "optimizer.finish.iterations=5", cwd=tmp_path)
    assert torch.equal(*(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)))
    found = metrics(tmp_path / "run")
    assert found["data/adaptive"] == 8 and found["test/rmse_u"] < found["baseline/affine_rmse_u"]


@pytest.mark.parametrize("to_all", [False, True])
def test_sigterm_saves_the_epoch_and_ends_every_rank(tmp_path, to_all):
    long = "optimizer=adam", "trainer.max_epochs=1000000", "trainer.checkpoint_seconds=1000"
    process = start("train", *DDP, *long, "+trainer.log_every_n_steps=1", cwd=tmp_path)
    try:
        wait_for(lambda: any(tmp_path.glob("run/csv/*/metrics.csv")), process)
        others = psutil.Process(process.pid).children()
        for pid in [process.pid, *(other.pid for other in others if to_all)]:
            os.kill(pid, signal.SIGTERM)
        _, err = process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 143 and "resume=run" in err and "Traceback" not in err
    assert RunFolder(tmp_path / "run").history()
    _, alive = psutil.wait_procs(others, timeout=10)
    assert all(other.status() == psutil.STATUS_ZOMBIE for other in alive)
