"""What the methods cost, in counted work.

The unit is one state or jump at one time, in one evaluation of the game. The clock is never read,
so the same games take the same methods on any machine, and labels can be made again. The numbers
here are rough, and were read off the corpus of `benchmarks/methods.py`.
"""

import math
from dataclasses import dataclass

from mfgflow.model.problem import Problem
from mfgflow.solver.picard.linear import FEW_JUMPS_EACH, MATRIX_STATES, SPARSE_RATES
from mfgflow.solver.time.refinement import first_rates

CALL = 40_000
"""Python's part in one pass, which the games of a batch share."""
_SPARSE_PASS = 3
"""A pass with a sparse LU on each element costs so many plain ones."""


@dataclass
class Budget:
    """The work that each game of a batch may take, and what it has taken so far."""

    limit: float = math.inf
    spent: float = 0.0
    passes: int = 0

    @property
    def is_spent(self) -> bool:
        return self.spent > self.limit


def work_of_a_pass(problem: Problem, nodes: int, is_sparse: bool) -> float:
    """Each game's share in one pass of Picard iteration over so many nodes in time."""
    return CALL / len(problem) + nodes * problem.model.breadth * (_SPARSE_PASS if is_sparse else 1)


def work_of_newton(problem: Problem, tolerance: float) -> float:
    """What Newton's method typically takes for one game. A part of it grows with the game and with
    the elements of its first mesh, which are a few and one for each break. The barrier path takes
    about a hundred steps, on a mesh that grows with the number of switches. The numbers are for
    seven digits, and further digits cost in proportion."""
    elements = 4 + (problem.cuts.breaks.shape[1] if problem.timed else 0)
    calls = 70 * problem.eta.shape[1] ** 2 if problem.model.traits.bang_bang else 70
    digits = max(7, -math.log10(tolerance))
    return digits / 7 * (calls * CALL + 25_000 * elements * problem.model.breadth)


def is_stiff(problem: Problem) -> bool:
    """Whether the games have many states, over which fast rates spread a disturbance by short
    jumps. Picard iteration then takes hundreds of passes for each of its linear solves."""
    d, jumps = problem.eta.shape[1], problem.model.breadth - problem.eta.shape[1]
    return d > MATRIX_STATES and jumps <= FEW_JUMPS_EACH * d and _has_fast_rates(problem)


def has_stiff_prices(problem: Problem) -> bool:
    """Whether a planner charges for aggregates, in a game with fast rates. The charges make each
    state's u depend on all others, which Picard iteration takes explicitly, and so it diverges."""
    return bool(problem.model.planner and problem.model.methods.take_q) and _has_fast_rates(problem)


def _has_fast_rates(problem: Problem) -> bool:
    return float(first_rates(problem).median()) * problem.horizon > SPARSE_RATES
