"""The master field U(t, x, eta): u(t) of the game that starts from eta at time t."""

from dataclasses import replace

import numpy as np
import torch

from mfgflow.model.problem import Problem
from mfgflow.solver.base import Solver
from mfgflow.solver.newton.box import MixedControl
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import divide, stage
from mfgflow.solver.time.elements import polynomials
from mfgflow.solver.time.paths import Paths

_LEAST_POINTS = 5


@stage
@torch.no_grad()
def solve_field(solver: Solver, problem: Problem, breaks: list[float], count: int) -> Solution:
    """t -> U(t, ., eta) in the place of u, from about `count` start times. Those are Chebyshev
    points between the breaks. A game counts as converged if all its solves did."""
    edges = problem.eta.new_tensor([0, *breaks, problem.horizon])
    points = max(_LEAST_POINTS, 1 + (count - 1) // (len(breaks) + 1))
    x = edges.new_tensor(-np.cos(np.linspace(0, np.pi, points)))
    starts = (edges[:-1, None] + edges.diff()[:, None] * (x[:-1] + 1) / 2).flatten()
    values, status = [], torch.zeros(len(problem), dtype=torch.long, device=problem.device)
    errors = []
    controls: dict[int, MixedControl] = {}
    divide([1] * len(starts))
    for start in starts.tolist():
        solution = solve_or_plan(solver, replace(problem, start=start))
        values.append(solution.u.at(edges[:1]))
        status = status.maximum(solution.statuses)
        errors += [] if solution.error is None else [solution.error]
        controls |= solution.controls  # which mark the mixed games
    at_starts = torch.cat([*values, problem.terminal(problem.initial)], 2)
    series = at_starts.unfold(2, points, points - 1) @ polynomials(x, points).inverse().T
    field = Paths(edges[None], series)
    error = torch.stack(errors).amax(0) if errors else None
    return Solution(field, field, status == 0, 0 * status, status, controls, error)
