"""What the solver's fall-backs and thresholds gain: python benchmarks/ablations.py [WORD ...]

Each fall-back is turned off in turn, and each threshold that chooses a way is divided and
multiplied by three. Words pick the changes that have one of them in their name. A change is tried
on the solves that it concerns, from the corpus and from fresh draws of it: on a seeded sample of
those that takes about `SECONDS`. Solves that take more than a third of that are left out. A sample
can miss the rare game that a fall-back is for, so run the tests without one before it goes.
"""

import math
import pkgutil
import random
import re
import sys
from unittest import mock

import numpy as np
from corpus import corpus
from measure import show
from methods import SOLVES, gap_between, measured, prepare

from mfgflow.solver import Accurate

SECONDS = 12
_methods, _newton = Accurate.methods, Accurate.newton


def _nothing(*_):
    return None


def _all_but_the_last(*arguments):
    return _methods(*arguments)[:-1] or _methods(*arguments)


def _only_the_first(*arguments, **options):
    return _newton(*arguments, **options)[:1]


# A solve is concerned if such a pattern matches its name and its method.
_SMOOTH, _BARRIER, _SMALL = "Newton's", "barrier", "^(hard|from boxes|(fresh )?drawn|built in)"
_STIFF, _SWITCHES = "crowd|town|savings|trading|large|64", "cyber|corruption|vaccination|barrier"
OFF = {
    "the last Picard iteration": ("accurate.Accurate.methods", _all_but_the_last, "^hard"),
    "further linear solvers": ("accurate.Accurate.newton", _only_the_first, "^hard"),
    "continuation in T": ("newton.continuation.Way.from_no_length", _nothing, "in T"),
    "starts from neighbours": ("newton.method.Neighbours.nearest", _nothing, "^batches.*with"),
    "kept LU factors": ("newton.sparse._STALE", 0, "GMRES"),
    "kept derivatives": ("newton.differences._NEAR", 0, _BARRIER),
    "a lighter barrier for a flat u": ("newton.barrier_path._LEAST_UNIT", 1, _BARRIER),
    "a second active set": ("newton.barrier_path._NEAR_BOUND", (1e-3,), _BARRIER),
    "rough rounds on a rough mesh": ("picard.method._MESH_SHARE", 0, "Picard"),
    "a longer step on a new mesh": ("picard.method._STEP_RECOVERY", 1, "Picard"),
    "a short first round": ("picard.method._FIRST_ROUND_WITH_SWITCHES", 8, _SWITCHES),
    "sharpening": ("newton.barrier_path._SMOOTHED", math.inf, _BARRIER),
    "a second whole step for q": ("/model.aggregates._MORE_WHOLE_STEPS", 0, "care|trading"),
    "steady least squares": ("steady.continuation.MOST_UNKNOWNS", 0, "^steady"),
    "a later matrix for a batch": ("picard.relaxation._BATCH", math.inf, "^batches"),
    "a matrix at once": ("picard.relaxation._VERY_WIDE_RATES", math.inf, _STIFF),
    "shared late passes": ("picard.relaxation._DECIDED", 0, "^(batches|planned)"),
    "refusing a backward step": ("steady.continuation._BACKWARDS", -1, "^steady"),
    "a dense steady Jacobian": ("steady.balance.CALL", 0, "^steady"),
    "an iterated aggregate": ("/model.aggregates._ITERATED", 0, "care|trading"),
}
THRESHOLDS = {
    "accurate._FEW_STATES": _SMOOTH,
    "work.CALL": _SMALL,
    "work.SPARSE_RATES": _STIFF,
    "work.MATRIX_STATES": _STIFF,
    "picard.method._TRIAL": _SMALL,
    "picard.method._HEADWAY": _SMALL,
    "picard.method._FIRST_ROUND": "Picard",
    "picard.method._TRUSTED": "Picard",
    "picard.method._LONGEST_ROUND": "Picard",
    "picard.method._STALL": _SMALL,
    "picard.relaxation._SLOW_PASSES": "Picard",
    "picard.relaxation._SLOWER_PASSES": _STIFF,
    "picard.loop._INNER_SHARE": "Picard",
    "picard.updates._MEMORY": "Picard",
    "picard.updates._FAST": "Picard",
    "picard.updates._PATIENCE": "Picard",
    "picard.updates._SETBACK": "Picard",
    "newton.corrector._SHORTEST_SHARE": _SMOOTH,
    "newton.corrector._MOST_CUTS": _SMOOTH,
    "newton.sparse._MOST_PRODUCTS": "GMRES",
    "newton.continuation.FIRST_CORRECTIONS": _SMOOTH,
    "newton.continuation.ON_THE_WAY": _SMOOTH,
    "newton.barrier_path._LEAST_FACTOR": _BARRIER,
    "newton.barrier_path._EASY": _BARRIER,
    "newton.barrier_path._MESH_PER_WEIGHT": _BARRIER,
    "newton.barrier_path._LAST_WEIGHT": _BARRIER,
    "newton.barrier_path._STILL_SOFT": "^batches.*barrier",
    "steady.continuation._AIM": "^steady",
    "steady.continuation._MOST_GROWTH": "^steady",
    "steady.continuation._PATIENCE": "^steady",
}


def full_name(target):
    """A target lies within the solver, unless it starts with a slash."""
    return f"mfgflow.{target[1:]}" if target[0] == "/" else f"mfgflow.solver.{target}"


def changes():
    for name, change in OFF.items():
        yield f"without {name}", *change
    for target, pattern in THRESHOLDS.items():
        value = pkgutil.resolve_name(full_name(target))
        for word, factor in (("/ 3", 1 / 3), ("* 3", 3)):
            yield f"{target} {word}", target, type(value)(value * factor), pattern


def sample(records, pattern):
    names = [x for x, record in records.items() if re.search(pattern, f"{x} {record['method']}")]
    random.Random(0).shuffle(names)
    ends = np.cumsum([records[name]["seconds"] for name in names])
    return [name for name, end in zip(names, ends, strict=True) if end <= SECONDS]


def tried(solves, records, name, target, value, pattern):
    """A row of the table. Its ratios are those of the solves whose work the change touched."""
    with mock.patch(full_name(target), value):
        pairs = [
            (records[x], measured(solves[x](), SECONDS, check_game=False))
            for x in sample(records, pattern)
        ]
    failed = sum(new["status"] != "converged" for _, new in pairs)
    both = [(old, new) for old, new in pairs if new["status"] == "converged"]
    moved = sum(bool(gap_between(old, new) > 1) for old, new in both)
    touched = [(old, new) for old, new in both if old["work"] != new["work"]]
    ratios = [
        sum(new[key] for _, new in touched) / sum(old[key] for old, _ in touched) if touched else 1
        for key in ("calls", "work", "seconds")
    ]
    print(row := [name, len(pairs), failed, moved, len(touched), *ratios], file=sys.stderr)
    return row


if __name__ == "__main__":
    prepare()
    solves = SOLVES | {f"fresh drawn: {name}": x for name, x in corpus(1)["drawn"].items()}
    records = {
        name: measured(build(), SECONDS / 3, check_game=False) for name, build in solves.items()
    }
    records = {name: x for name, x in records.items() if x["status"] == "converged"}
    wanted = [x for x in changes() if not sys.argv[1:] or any(y in x[0] for y in sys.argv[1:])]
    header = ["change", "solves", "fail", "another answer", "other work"]
    rows = [tried(solves, records, *change) for change in wanted]
    show("Ablations", [*header, "ratio of calls", "of masses", "of times"], rows)
