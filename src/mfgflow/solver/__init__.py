"""Picard iteration over batches of games, and Newton's method where that is slow."""

from mfgflow.solver.accurate import Accurate
from mfgflow.solver.equilibrium import equilibria, solve
from mfgflow.solver.euler import Euler
from mfgflow.solver.picard import Solution, Solver

__all__ = ["Accurate", "Euler", "Solution", "Solver", "equilibria", "solve"]
