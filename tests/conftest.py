import logging
import os
import sys
import warnings
from importlib import import_module
from types import SimpleNamespace

import pytest
import torch

from support.commands import SMALL

torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """No test sees the user's cache or W&B key, and none reaches the network."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        for name in (
            "MFGFLOW_CACHE",
            "WANDB_CONFIG_DIR",
            "WANDB_DATA_DIR",
            "WANDB_CACHE_DIR",
            "NETRC",
        ):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


def call(name, arguments):
    """Run a command in this process, which saves loading PyTorch again. Returns its exit code."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.setattr(sys, "argv", [f"mfgflow-{name}", *map(str, arguments)])
        patch.setattr(sys, "path", list(sys.path))
        patch.setattr(logging.getLogger("mfgflow"), "handlers", [])
        patch.setattr(logging.getLogger(), "handlers", [])
        warnings.simplefilter("ignore", DeprecationWarning)  # as in a process of its own
        try:
            import_module(f"mfgflow.cli.{name}").main()
        except SystemExit as stop:
            return stop.code
        finally:
            torch.set_num_threads(1)
    return 0


@pytest.fixture
def clock(monkeypatch):
    """Time stands still for the display of progress, which then draws only when it is told to."""
    fake = SimpleNamespace(seconds=0)
    monkeypatch.setattr("mfgflow.progress.now", lambda: fake.seconds)
    monkeypatch.setattr("mfgflow.progress.display._keep_drawing", lambda stop: None)
    return fake


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(in_empty_folder, capsys):
    """cli("solve", ...) runs a command in an empty folder, and expects the exit code `code`."""

    def run(name, *arguments, code=0):
        returned = call(name, arguments)
        out, err = capsys.readouterr()
        assert returned == code, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory, private_environment):
    """A short run of the default recipe on the quadratic game with three states."""
    folder = tmp_path_factory.mktemp("trained") / "run"
    settings = ["data.n_samples=400", "trainer.max_epochs=30", f"hydra.run.dir={folder}"]
    assert call("train", [*SMALL, *settings]) == 0
    return folder


@pytest.fixture
def undrawn(monkeypatch):
    """Runs in this process skip their figures, which take most of a small run's time. For tests
    that start many runs of one shape and read none of their figures."""
    monkeypatch.setattr("mfgflow.training.attempt.save_run_figures", lambda *arguments: None)
