"""GPUs, memory limits and other Pythons, as far as stand-ins can show them."""

from types import SimpleNamespace

import pytest
import torch

import mfgflow
from mfgflow import InputError, resources
from mfgflow.games import Epidemic, Zero


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=1e6)
    )


@pytest.mark.usefixtures("two_gpus")
def test_each_rank_takes_its_own_gpu_and_small_work_stays_on_the_cpu(monkeypatch):
    monkeypatch.setenv("SLURM_LOCALID", "1")
    gpu = resources.choose_device("auto")
    assert gpu == torch.device("cuda:1") and resources.choose_device("cuda:0").index == 0
    assert resources.faster_device(gpu, 10**6) == gpu
    assert mfgflow.solve(Epidemic(), Zero(), [0.9, 0.1, 0]).converged  # there is no real GPU
    with pytest.raises(InputError, match="the GPU cuda:1 has"):
        resources.require_memory(2e6, "This", "", gpu)


def test_a_cpu_quota_bounds_the_cores_and_the_threads(monkeypatch):
    quota = "joblib.externals.loky.backend.context._cpu_count_cgroup"
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(quota, lambda _: 4)
    monkeypatch.setenv("OMP_NUM_THREADS", "16")
    assert resources.cores() == 4 and resources.thread_share(2) == 2


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_control_group_is_seen(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("500000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:cpu,cpuacct:/x\n{line}\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_cgroup_limits", resources._cgroup_limits.__wrapped__)
    with pytest.raises(InputError, match="this machine has 0.5 GB"):
        resources.require_memory(6e8, "This", "")
