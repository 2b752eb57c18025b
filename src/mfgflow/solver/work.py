"""What the methods cost, in counted work.

The unit is one state or jump at one time, in one evaluation of the game. The clock is never read,
so the same games take the same methods on any machine, and labels can be made again. The numbers
here were fitted to the corpus of `benchmarks/methods.py`, and hold within a factor of about two.
"""

import math
from dataclasses import dataclass

from mfgflow.model.problem import Problem
from mfgflow.solver.picard.linear import FEW_JUMPS_EACH, MATRIX_STATES, SPARSE_RATES
from mfgflow.solver.time.refinement import first_rates

_CALL = 40_000
"""Python's part in one pass, which the games of a batch share."""
_SPARSE_PASS = 3
"""A pass with a sparse LU on each element costs so many plain ones."""


@dataclass
class Budget:
    """The work that each game of a batch may take, and what it has taken so far."""

    limit: float = math.inf
    spent: float = 0.0

    @property
    def is_spent(self) -> bool:
        return self.spent > self.limit


def work_of_a_pass(problem: Problem, nodes: int, is_sparse: bool) -> float:
    """Each game's share in one pass of Picard iteration over so many nodes in time."""
    return _CALL / len(problem) + nodes * problem.model.breadth * (_SPARSE_PASS if is_sparse else 1)


def work_of_newton(problem: Problem) -> float:
    """What Newton's method typically takes for one game. The barrier path of a bang-bang game takes
    about a hundred steps, on a mesh that grows with the number of switches."""
    if problem.model.traits.bang_bang:
        return 125 * _CALL * problem.eta.shape[1] ** 2
    return 250 * _CALL + 100_000 * problem.model.breadth


def is_stiff(problem: Problem) -> bool:
    """Whether the games have many states, over which fast rates spread a disturbance by short
    jumps. Picard iteration then takes hundreds of passes for each of its linear solves."""
    d, jumps = problem.eta.shape[1], problem.model.breadth - problem.eta.shape[1]
    if d <= MATRIX_STATES or jumps > FEW_JUMPS_EACH * d:
        return False
    return float(first_rates(problem).median()) * problem.horizon > SPARSE_RATES
