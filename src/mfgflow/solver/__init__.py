"""Picard iteration over batches of games."""

from mfgflow.solver.accurate import Accurate
from mfgflow.solver.equilibrium import solve
from mfgflow.solver.euler import Euler
from mfgflow.solver.picard import Solution, Solver

__all__ = ["Accurate", "Euler", "Solution", "Solver", "solve"]
