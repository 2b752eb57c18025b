"""The cache and the folders of runs and sweeps, on a file system without locks."""

import errno
import fcntl
import os
import warnings

import pytest
import torch

from mfgflow.data.cache import Cache
from mfgflow.runs.run_folder import RunFolder
from mfgflow.runs.sweep_folder import SweepFolder
from support.commands import SWEEP, jobs


def refuse_locks(monkeypatch, number):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("name", ["ENOLCK", "EOPNOTSUPP", "ENOSYS", "EINVAL"])
def test_two_processes_may_solve_the_same_entry(name, tmp_path, monkeypatch):
    refuse_locks(monkeypatch, getattr(errno, name))
    first, second, entry = Cache(tmp_path), Cache(tmp_path), {"u": torch.ones(2)}
    with warnings.catch_warnings(action="error"):
        assert first.claim("key", bool) and second.claim("key", bool)
        first.put("key", bool, entry)
        second.put("key", bool, entry)
        assert first.get("other", bool, lambda: entry)["u"].sum() == 2
    assert sorted(os.listdir(tmp_path)) == ["key.safetensors", "other.safetensors"]
    assert not RunFolder(tmp_path).is_running


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_sweep_runs_and_resumes_with_a_warning(cli, tmp_path, monkeypatch):
    refuse_locks(monkeypatch, errno.ENOLCK)
    command = ["-m", *SWEEP, "data.cache_dir=cache"]
    assert "has no locks" in cli("train", *command).err
    (job,) = jobs(tmp_path)
    (job / "metrics.json").unlink()
    sweep = SweepFolder(tmp_path / "sweep")
    assert [sweep.status(job) for job in sweep.jobs()] == ["unfinished"]
    assert "Resuming" in cli("train", *command).out
