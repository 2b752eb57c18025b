"""Small bang-bang games beside an earlier release: python benchmarks/bang_bang.py [COUNT]

They are the first so many drawn games of up to 8 states that have no quadratic cost. Each is solved
on one thread, in a process for each of the two versions, and those take turns.
"""

import itertools
import json
import subprocess
import sys
import time
import warnings

import numpy as np
import torch

import mfgflow
from support import linear_games

SECOND_RELEASE = "85bc9d1"
"""It gave these games no error estimate."""


def case(seed):
    return linear_games.drawn(seed, 2 + seed % 7)


def measured(seed):
    arguments, start = linear_games.arguments(case(seed)), time.process_time()
    found = mfgflow.solve(*arguments, exploitability=False, strict=False)
    method = getattr(found, "method", [""])[0]
    return time.process_time() - start, found.status[0], method


def compare(count):
    from measure import released, show

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    worker = subprocess.Popen(
        [sys.executable, __file__, "serve"], env=released(SECOND_RELEASE), **pipes
    )
    seeds = [*itertools.islice((x for x in itertools.count() if not any(case(x)["effort"])), count)]
    rows = []
    for seed in seeds:
        print(seed, file=worker.stdin, flush=True)
        (then, old_status, _), (now, *how) = json.loads(worker.stdout.readline()), measured(seed)
        rows.append([seed, 2 + seed % 7, old_status, *how, then, now, now / then])
    worker.communicate()
    hard = [row[-1] for row in rows if row[2] == row[3] == "converged" and "barrier" in row[4]]
    title = (
        f"The {len(hard)} games that need the barrier path take a median of {np.median(hard):.2f} "
        f"times as long, and at most {max(hard):.2f}"
    )
    header = ["seed", "states", f"at {SECOND_RELEASE}", "now", "method", "seconds then", "now"]
    show(title, [*header, "ratio"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    mfgflow.solve(mfgflow.games.SIS(T=15), mfgflow.games.Zero(), [0.4, 0.6])  # It imports SciPy.
    if sys.argv[1:] == ["serve"]:
        for line in sys.stdin:
            print(json.dumps(measured(int(line))), flush=True)
    else:
        compare(int(sys.argv[1]) if sys.argv[1:] else 30)
