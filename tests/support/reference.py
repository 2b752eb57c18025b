"""Equilibria computed by independent methods: collocation, and adaptive ODE solves."""

import json
from pathlib import Path

from mfgflow.games import Cybersecurity, Infection, LinearCongestion, Quadratic

REFERENCES = Path(__file__).parents[1] / "references"


def cases(name):
    content = json.loads((REFERENCES / f"{name}.json").read_text())
    return {case["name"]: case for case in content}


QUADRATIC, CYBERSECURITY = cases("quadratic"), cases("cybersecurity")


def arguments(case):
    """What `mfgflow.solve` takes first."""
    if case["name"] in QUADRATIC:
        parts = Quadratic(d=len(case["eta"]), **case["constants"]), LinearCongestion()
    else:
        parts = Cybersecurity(**case["constants"]), Infection()
    return *parts, case["eta"], case["kappa"]


def errors(results, case):
    """The largest errors in u and in mu."""
    return [abs(getattr(results, y)[0].numpy() - case[y]).max() for y in ("u", "mu")]


QUESTIONS = cases("questions")


def gap(results, case, *names):
    """The largest difference between the first game's arrays of these names and the case's."""
    return max(abs(getattr(results, x)[0].squeeze().numpy() - case[x]).max() for x in names)
