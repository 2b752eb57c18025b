"""What the machine has: memory, cores and devices, and how much work suits them at once."""

import multiprocessing
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import psutil
import torch

from mfgflow.errors import InputError, suggest

IN_CACHE = 2**19
"""The float64 numbers that stay in a CPU's cache: the size of a block that is swept many times."""
AT_ONCE = 2**21
"""The numbers of a temporary array that is swept once. This keeps memory bounded."""
_WORTH_A_GPU = 2**15
"""Games times their states and jumps. With fewer, a solve is thousands of operations too small to
repay a GPU's delay. This is an estimate from the operations' sizes, and was not timed on a GPU."""
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_elsewhere: ContextVar[bool] = ContextVar("elsewhere", default=False)


@contextmanager
def planning_for_elsewhere() -> Iterator[None]:
    """Within the block, work is only checked, for a machine whose memory and GPUs are unknown."""
    token = _elsewhere.set(True)
    try:
        yield
    finally:
        _elsewhere.reset(token)


def require_memory(
    needed: float, task: str, remedy: str, device: torch.device | None = None
) -> None:
    """Refuse a task whose estimate, in bytes, exceeds the memory of the machine, of the container
    or the job that this runs in, or of the GPU that is named."""
    memory, holder = min([psutil.virtual_memory().total, *_cgroup_limits()]), "this machine"
    if device is not None and device.type == "cuda":
        memory, holder = torch.cuda.get_device_properties(device).total_memory, f"the GPU {device}"
    if needed > 0.9 * memory and not _elsewhere.get():
        raise InputError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and {holder} has "
            f"{memory / 1e9:.1f} GB. {remedy}"
        )


@cache
def _cgroup_limits() -> list[int]:
    """Of this process's control group and of all above it, in either version of their files."""
    limits, lines = [], ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((_CGROUPS / root / folder / name).read_text()))
    return limits


def cores() -> int:
    """The cores that this process may use, by its affinity and its container's CPU quota."""
    import joblib  # A solve needs none of it.

    return int(joblib.cpu_count())


def thread_share(processes: int) -> int:
    """The threads for each of several processes, and no more than OMP_NUM_THREADS allows."""
    share, limit = cores() // processes, os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(share, int(limit)) if limit.isdecimal() else share)


def end_with_parent() -> None:
    """The initializer of a worker process. The worker itself must watch for its parent's end,
    since a parent that is killed cannot tell it."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent.pid)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def choose_device(name: str | torch.device) -> torch.device:
    """auto, cpu, gpu, cuda or cuda:N. Apple's GPUs lack float64, so auto passes them over.
    Without an index, each rank on a node takes a GPU of its own."""
    kind, _, index = str(name).partition(":")
    options = ("auto", "cpu", "gpu", "cuda")
    if kind not in options or (index and not index.isdecimal()):
        raise InputError(f"There is no device '{name}'. {suggest(kind, options)}")
    if kind == "cpu" or _elsewhere.get() or (kind == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"A GPU ('{name}') was asked for, but PyTorch sees {torch.cuda.device_count()}. "
            "Use cpu or auto, or install a CUDA build of torch."
        )
    rank = os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or "0"
    return torch.device("cuda", int(index) if index else int(rank) % torch.cuda.device_count())


def on_cpu() -> AbstractContextManager[object]:
    """Within the block, new tensors lie on the CPU. Setting a default device slows every operation
    down, so that is done only where the default is another."""
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


def running_sum(values: torch.Tensor, dim: int) -> torch.Tensor:
    """`cumsum`. A GPU's is not deterministic, so the CPU takes over where that is asked for."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    return values.cpu().cumsum(dim).to(values.device)


def faster_device(device: torch.device, work: int) -> torch.device:
    """This device or the CPU, for solving so many games times their states and jumps."""
    return device if work >= _WORTH_A_GPU else torch.device("cpu")
