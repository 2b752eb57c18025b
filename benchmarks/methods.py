"""The solver's choice of method, on the corpus: python benchmarks/methods.py PART [WORD ...]

`release` sets each solve beside that of the last release, in a process for each of the two.
`batches` sets each batch beside its games one by one, and `choice` sets `auto` beside `picard` and
`newton`. Words pick the solves that have one of them in their name. All runs on one thread, and the
work is the number of masses that the game's methods were given.
"""

import json
import signal
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from corpus import corpus
from measure import LAST_RELEASE, released, show

from mfgflow.games.dynamics import Dynamics
from mfgflow.solver import Accurate

SECONDS = 60
SOLVES = {f"{group}: {name}": x for group, own in corpus().items() for name, x in own.items()}
_work = _calls = 0


def _counted(self, name, x, mu, call=Dynamics.call):
    global _work, _calls
    _work, _calls = _work + mu.numel(), _calls + 1
    return call(self, name, x, mu)


def _stop(*_):
    raise KeyboardInterrupt  # A trial of the game would take an `Exception` for its fault.


def measured(solve, limit=SECONDS, **options):
    start, work, calls = time.process_time(), _work, _calls
    signal.setitimer(signal.ITIMER_VIRTUAL, limit)
    try:
        found = solve(**options)
        values = torch.cat([found.u, found.mu], 1).flatten(1)
        record = {
            "status": ", ".join(sorted({*found.status})),
            "method": "; ".join(sorted({*getattr(found, "method", ())})),
            "values": values[:, :: 1 + values.shape[1] // 500].tolist(),
            "estimate": found.error_estimate.tolist(),
        }
    except KeyboardInterrupt:
        record = {"status": "out of time", "method": ""}
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    seconds = time.process_time() - start
    return record | {"seconds": seconds, "work": _work - work, "calls": _calls - calls}


def gap_between(old, new):
    """The largest gap between two answers, over the sum of their error estimates."""
    gaps = abs(np.subtract(old["values"], new["values"])).max(1)
    return (gaps / np.add(old["estimate"], new["estimate"]).clip(1e-10)).max()


def release(names):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    worker = subprocess.Popen([sys.executable, __file__, "serve"], env=released(), **pipes)
    rows = []
    for name in names:
        print(name, file=worker.stdin, flush=True)
        old, new = json.loads(worker.stdout.readline()), measured(SOLVES[name]())
        gap = gap_between(old, new) if old["status"] == new["status"] == "converged" else ""
        ratios = [new[key] / max(old[key], 1e-9) for key in ("work", "seconds")]
        rows.append(
            [name, old["status"], new["status"], new["method"], gap, new["seconds"], *ratios]
        )
        print(rows[-1], file=sys.stderr, flush=True)
    worker.communicate()
    header = ["solve", f"at {LAST_RELEASE}", "now", "method", "gap over the estimates", "seconds"]
    title = f"The median ratio of times is {np.median([row[-1] for row in rows]):.2f}"
    show(title, [*header, "ratio of work", "of times"], rows)


def batches(names):
    rows = []
    for name in (name for name in names if name.startswith("batches")):
        batch = SOLVES[name]()
        alone = sum(measured(batch.alone(game))["seconds"] for game in range(len(batch)))
        rows.append([name, together := measured(batch)["seconds"], alone, together / alone])
    show("Batches", ["solve", "seconds", "one by one", "ratio"], rows)


def choice(names):
    rows = []
    for name in (name for name in names if not name.startswith(("batches", "steady", "planned"))):
        # Only the first solve of a game would pay for the checker.
        solve, times = partial(SOLVES[name](), check_game=False), []
        auto = measured(solve)
        for method in ("picard", "newton"):  # One that takes longer than auto cannot be the better.
            own = measured(solve, auto["seconds"] + 0.01, solver=Accurate(method=method))
            times += [own["seconds"]] if own["status"] == "converged" else []
        rows.append([name, auto["method"], auto["seconds"] / min([*times, auto["seconds"]])])
    within = sum(row[-1] <= 2 for row in rows)
    header = ["solve", "method", "auto over the fastest"]
    show(f"{within} of {len(rows)} are within a factor of two", header, rows)


def serve(_):
    for name in sys.stdin:
        print(json.dumps(measured(SOLVES[name.strip()]())), flush=True)


def prepare():
    """One thread, a time limit and a count of the work, with SciPy's parts imported."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGVTALRM, _stop)
    Dynamics.call = _counted
    for first in ("built in: SIS", "built in: crowd", "steady: crowd"):
        SOLVES[first]()()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (release, batches, choice, serve)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    prepare()
    parts[sys.argv[1]]([x for x in SOLVES if not sys.argv[2:] or any(y in x for y in sys.argv[2:])])
