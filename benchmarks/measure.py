"""What the benchmarks share: clocks, random games, training runs and tables."""

import atexit
import io
import json
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from mfgflow.analysis.report import markdown_table
from mfgflow.config.flags import path_override
from mfgflow.games import Family

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
MODELS = sorted(path.stem for path in (ROOT / "conf" / "model").glob("*.yaml"))
FIRST_RELEASE, LAST_RELEASE = "d8f384a", "4a967a5"
"""The commits with which later code is compared."""


@cache
def released(commit: str = LAST_RELEASE) -> dict[str, str]:
    """An environment in which Python imports the mfgflow of a commit, taken from git."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.check_output(["git", "archive", commit, "src", "conf"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    (folder / "conf").rename(folder / "src" / "mfgflow" / "conf")
    return os.environ | {"PYTHONPATH": str(folder / "src")}


def timed(
    work: Callable[..., Any], *arguments: Any, repeats: int = 3, **options: Any
) -> tuple[float, Any]:
    """The best of several times, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times), result


def draw(family: Family, count: int) -> tuple[np.ndarray, np.ndarray]:
    eta, kappa, _ = family.domain.split(family.draw(np.random.default_rng(12345), count))
    return eta.numpy(), kappa.numpy()


def command(name: str, *arguments: str, env: dict[str, str] | None = None) -> tuple[float, float]:
    """Run a command; return its seconds and its peak memory in GB, with that of its workers."""
    start = time.perf_counter()
    line = [sys.executable, "-m", f"mfgflow.cli.{name}", *arguments]
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(line, stdout=output, stderr=output, env=env)
        together, ended = 0, (0,)
        while not ended[0]:
            together = max(together, _resident_bytes(process.pid))
            time.sleep(0.2)
            ended = os.wait4(process.pid, os.WNOHANG)
        _, status, usage = ended
        output.seek(0)
        if status:
            sys.exit(output.read())
    seconds, peak = time.perf_counter() - start, peak_gigabytes(usage)
    # A child starts with the peak of this process, so only a higher one is its own.
    is_own = peak > peak_gigabytes(resource.getrusage(resource.RUSAGE_SELF))
    return seconds, max(peak if is_own else 0, together / 1e9)


def _resident_bytes(pid: int) -> int:
    """Those of a process and of its workers."""
    try:
        process = psutil.Process(pid)
        return sum(x.memory_info().rss for x in (process, *process.children()))
    except psutil.Error:
        return 0


def peak_gigabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def train(
    overrides: str, keep: Path | None = None, env: dict[str, str] | None = None
) -> dict[str, float]:
    """The metrics of a run with an empty cache, with `seconds` for its labels and its training."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch) / "run"
        places = (
            path_override("hydra.run.dir", folder),
            path_override("data.cache_dir", Path(scratch) / "cache"),
        )
        wall, peak = command("train", "logger=csv", *overrides.split(), *places, env=env)
        metrics = json.loads((folder / "metrics.json").read_text())
    return metrics | {
        "seconds": metrics["time/sample_s"] + metrics["time/train_s"],
        "wall": wall,
        "peak": peak,
    }


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, int) or 100 <= abs(value) < 1e9:
            return f"{value:,.0f}"
        return f"{value:.3g}" if 0.01 <= abs(value) < 100 else f"{value:.1e}"

    table = markdown_table(header, [[cell(value) for value in row] for row in rows])
    print(f"{title}\n\n{table}\n", flush=True)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all."""
    known = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - known.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from: {', '.join(known)}.")
    for name in sys.argv[1:] or known:
        known[name]()
