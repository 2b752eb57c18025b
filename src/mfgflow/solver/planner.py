"""The social optimum, which is the cheapest solution of the planner's equations.

Those equations are conditions of the first order. They suffice where the problem is convex, as
`Traits.unique` tells. Any other game is
solved roughly from several starts, and the cheapest plan is refined. A plan that then costs more
than another that is known, such as the equilibrium, does not count as converged.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.model.problem import Problem
from mfgflow.solver.base import Solution, Solver
from mfgflow.solver.search import ROUGH, crowded_starts
from mfgflow.solver.status import Status
from mfgflow.solver.time.norms import WHOLE_ERROR, allowed_error
from mfgflow.solver.time.paths import Paths, parts_of
from mfgflow.solver.time.roughness import unfollowed_jumps
from mfgflow.solver.welfare import social_cost

_MOST_DOUBT = 1e-4
"""Two costs are compared within their estimated errors, which count for this much at most."""
_TIMES = 101
"""A flow becomes the start of a solve by its values at so many times."""


def solve_in_chunks(solver: Solver, problem: Problem, start: Paths | None = None) -> Solution:
    """The equilibria of a batch of any size, or its social optima if it is a planner's."""
    solve = partial(best_plan, solver) if problem.model.planner else solver.solve
    return Solution.joined([solve(problem[x], start and start[x]) for x in solver.chunks(problem)])


@torch.no_grad()
def best_plan(solver: Solver, problem: Problem, start: Paths | None = None) -> Solution:
    """That of one chunk. A `start` is tried beside the others."""
    solver.check(problem)
    if problem.is_monotone and problem.model.traits.unique:
        plan = solver.solve(problem, start)
    else:
        plan = _from_several_starts(solver, problem, start)
    for (games, u), (_, mu) in zip(parts_of(plan.u), parts_of(plan.mu), strict=True):
        if not problem.model.is_built_in and (
            reason := unfollowed_jumps(problem[games], u.at, mu, [])
        ):
            raise InputError(f"The planner's equations do not hold, since {reason}.")
    return plan


def _from_several_starts(solver: Solver, problem: Problem, start: Paths | None) -> Solution:
    games, players = len(problem), problem.planned(False)
    t = torch.linspace(0, problem.horizon, _TIMES, dtype=torch.float64, device=problem.device)
    equilibrium = solver.solve(players)
    held = (x[..., None].expand(-1, games, _TIMES) for x in crowded_starts(problem).T.split(1, 1))
    flows = [
        equilibrium.mu.at(t).nan_to_num(0, 0, 0),
        problem.initial.expand(-1, -1, _TIMES),
        *held,
    ]
    starts = torch.cat(flows + ([] if start is None else [start.at(t)]), 1)
    repeated = problem[torch.arange(starts.shape[1], device=problem.device) % games]
    rough = ROUGH.solve_in_chunks(repeated, Paths(t[None], starts))
    least, cheapest = _costs(repeated, rough).view(-1, games).min(0)
    chosen = cheapest * games + torch.arange(games, device=problem.device)
    guess = torch.where(least.isfinite()[:, None], rough.mu.at(t)[:, chosen], flows[0])
    plan = solver.solve(problem, Paths(t[None], guess))

    assert plan.error is not None and equilibrium.error is not None
    cost = social_cost(problem, plan)
    slack = allowed_error(ROUGH.accuracy, ROUGH.stop_at) * (1 + cost.abs())
    exact = (plan.error + equilibrium.error).clamp_max(_MOST_DOUBT) * WHOLE_ERROR * (1 + cost.abs())
    is_beaten = (cost > least + slack) | (cost > _costs(players, equilibrium) + exact)
    status = plan.statuses.masked_fill(plan.converged & is_beaten, Status.NOT_THE_OPTIMUM)
    return replace(plan, converged=status == Status.CONVERGED, status=status)


def _costs(problem: Problem, solution: Solution) -> Tensor:
    return social_cost(problem, solution).masked_fill(~solution.converged, torch.inf)
