"""Drawn games with several features at once: python benchmarks/combinations.py [FIRST LAST]

Each draw is asked for its equilibrium, and for one of the other answers in turn. Every fifth
round of those turns goes to the stand-in for a GPU too, which is some ten times slower.
"""

import logging
import signal
import sys
import traceback
from collections import Counter

import pytest
from measure import show

from mfgflow import ConvergenceError, MfgflowWarning
from support.combinations import QUESTIONS, ask

SECONDS = 30
OUTCOMES = "checked", "refused", "warned", "not converged", "failed", f"over {SECONDS} s"


class OutOfTime(BaseException):
    """No `Exception`, which a trial of the game would take for a fault of that game."""


def _stop(*_: object) -> None:
    raise OutOfTime


def outcome(seed: int, question: str) -> str:
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
    try:
        return ask(seed, question, on_both_devices=seed // 4 % 5 == 0)
    except OutOfTime:
        return OUTCOMES[-1]
    except MfgflowWarning as warning:
        print(warning, file=sys.stderr)
        return "warned"
    except ConvergenceError:
        return "not converged"
    except (Exception, pytest.fail.Exception):
        traceback.print_exc()
        return "failed"
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    signal.signal(signal.SIGVTALRM, _stop)
    first, last = map(int, sys.argv[1:] or (0, 199))
    counts = {question: Counter() for question in QUESTIONS}
    for seed in range(first, last + 1):
        for question in ("equilibrium", [*QUESTIONS][1 + seed % 4]):
            counts[question][found := outcome(seed, question)] += 1
            print(seed, question, found, file=sys.stderr, flush=True)
    rows = [[question, *(own[x] for x in OUTCOMES)] for question, own in counts.items()]
    show(f"Draws {first} to {last}", ["answer", *OUTCOMES], rows)
    sys.exit(any(own["failed"] for own in counts.values()))
