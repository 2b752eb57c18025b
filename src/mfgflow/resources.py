"""What the machine has: memory, cores and devices, and how much work suits them at once."""

import os
from pathlib import Path

import psutil
import torch

from mfgflow.errors import InputError, suggest

IN_CACHE = 2**19
"""The float64 numbers that stay in a CPU's cache: the size of a block that is swept many times."""
AT_ONCE = 2**21
"""The numbers of a temporary array that is swept once. This keeps memory bounded."""
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed: float, task: str, remedy: str) -> None:
    """Refuse a task whose estimate, in bytes, exceeds the machine's or its container's memory."""
    memory = psutil.virtual_memory().total
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdecimal():
            memory = min(memory, int(limit))
    if needed > 0.9 * memory:
        raise InputError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:.1f} GB. {remedy}"
        )


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_share(processes: int) -> int:
    """The threads for each of several processes, and no more than OMP_NUM_THREADS allows."""
    share, limit = cores() // processes, os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(share, int(limit)) if limit.isdecimal() else share)


def choose_device(name: str | torch.device) -> torch.device:
    """auto, cpu, gpu, cuda or cuda:N. Apple's GPUs lack float64, so auto passes them over."""
    kind, _, index = str(name).partition(":")
    options = ("auto", "cpu", "gpu", "cuda")
    if kind not in options or (index and not index.isdecimal()):
        raise InputError(f"There is no device '{name}'. {suggest(kind, options)}")
    if kind == "cpu" or (kind == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"A GPU ('{name}') was asked for, but PyTorch sees {torch.cuda.device_count()}. "
            "Use cpu or auto, or install a CUDA build of torch."
        )
    return torch.device("cuda", int(index or 0))
