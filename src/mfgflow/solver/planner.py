"""The social optimum, which is the cheapest solution of the planner's equations.

Those equations are conditions of the first order, and suffice only where the problem is convex, as
it is for some built-in games. Any other game is solved roughly from several starts, and the
cheapest plan is refined. One start is the cheapest of a few plain policies, since the equations are
blind to a gain that lies beyond a flat cost. A plan that then costs more than another that is
known, such as the equilibrium, does not count as converged.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mfgflow.errors import InputError, warn
from mfgflow.model.problem import Problem
from mfgflow.model.solvable import require_envelope, require_externality
from mfgflow.solver.base import Solver
from mfgflow.solver.caveats import with_caveats
from mfgflow.solver.gradient_checks import points_along
from mfgflow.solver.picard.relaxation import Relaxation
from mfgflow.solver.search import ROUGH, concentrated_starts, search_roughly, spaced_times
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import Status, divide, stage
from mfgflow.solver.time.norms import WHOLE_ERROR, allowed_error
from mfgflow.solver.time.paths import Paths, parts_of
from mfgflow.solver.time.refinement import first_mesh
from mfgflow.solver.time.roughness import unfollowed_jumps
from mfgflow.solver.welfare import integrated_cost, social_cost
from mfgflow.solver.work import has_stiff_prices

_MOST_DOUBT = 1e-4
"""Two costs are compared within their estimated errors, which count for this much at most."""
_PULLS, _FEW_STATES = (0.03, 0.1, 0.3, 1.0), 4
"""The plain policies pull by these shares of the equilibrium's u. Of so few states, each is
tried."""
_PLAIN_DOUBT = 0.03
"""Their costs are taken on a first mesh, and are trusted to this share."""
_TIMES = 101
"""A flow becomes the start of a solve by its values at so many times."""


def solve_or_plan(solver: Solver, problem: Problem, start: Paths | None = None) -> Solution:
    """The equilibria of a batch of any size, or its social optima if it is a planner's."""
    solve = partial(best_plan, solver) if problem.model.planner else solver.solve
    return with_caveats(problem, solver.in_chunks(solve, problem, start))


@torch.no_grad()
def best_plan(solver: Solver, problem: Problem, start: Paths | None = None) -> Solution:
    """That of one chunk. A `start` is tried beside the others."""
    solver.check(problem)
    if problem.is_surely_unique:
        plan = solver.solve(problem, start)
    else:
        plan = _from_several_starts(solver, problem, start)
    is_solved = plan.converged | (plan.statuses == Status.NOT_THE_OPTIMUM)
    for (games, u), (_, mu) in zip(parts_of(plan.u), parts_of(plan.mu), strict=True):
        _require_smooth(problem[games], u, mu)
        if (own := is_solved[games]).any():
            solved, points = problem[games[own]], points_along(u[own].at, mu[own])
            require_externality(solved, points)
            require_envelope(solved, points)
    return plan


def _require_smooth(problem: Problem, u: Paths, mu: Paths) -> None:
    if not problem.model.is_built_in and (reason := unfollowed_jumps(problem, u.at, mu, [])):
        raise InputError(f"The planner's equations do not hold, since {reason}.")


@stage
def _from_several_starts(solver: Solver, problem: Problem, start: Paths | None) -> Solution:
    divide([1, 6, 2])  # the equilibrium, the search, and the plan
    players, t = problem.planned(False), spaced_times(problem, _TIMES)
    equilibrium = solver.solve(players)
    selfish_flow = equilibrium.mu.at(t).nan_to_num(0, 0, 0)
    plain_cost, plain_flow = _plain_policy(players, equilibrium)
    # Stiff prices leave only Newton's method, which needs a start that players could follow.
    constant = [] if has_stiff_prices(problem) else [problem.initial, *concentrated_starts(problem)]
    starts = [selfish_flow, *constant, plain_flow.at(t)]
    search = search_roughly(problem, starts + ([] if start is None else [start.at(t)]))
    least, cheapest = search.cheapest(partial(social_cost, problem))
    if unsearched := int(least.isinf().sum()):
        warn(
            f"No rough solve of the planner's equations converged for {unsearched} game(s), so "
            "no other plan was compared. Give a start to look for a cheaper one."
        )
    selfish = Solution.first_guess(problem, Paths(t[None], selfish_flow))
    chosen = cheapest.masked_fill(least.isinf(), len(search.answers))
    plan = solver.solve_from(problem, _as_guess(problem, [*search.answers, selfish], chosen))

    assert plan.error is not None and equilibrium.error is not None
    cost = social_cost(problem, plan)
    slack = allowed_error(ROUGH.accuracy, ROUGH.stop_at) * (1 + cost.abs())
    # Neither solve went on below the tolerance, however small its estimated error came out.
    doubt = WHOLE_ERROR * (plan.error + equilibrium.error).clamp_max(_MOST_DOUBT)
    exact = doubt.clamp_min(solver.stop_at) * (1 + cost.abs())
    is_beaten = equilibrium.converged & (cost > social_cost(players, equilibrium) + exact)
    is_beaten |= cost > least + slack
    is_beaten |= cost > plain_cost + _PLAIN_DOUBT * (cost.abs() + plain_cost.abs()) + slack
    status = plan.statuses.masked_fill(plan.converged & is_beaten, Status.NOT_THE_OPTIMUM)
    return replace(plan, converged=status == Status.CONVERGED, status=status)


def _as_guess(problem: Problem, rough: list[Solution], chosen: Tensor) -> Solution:
    """The `chosen` one of each game's rough solutions. Newton's method needs its u as well as its
    mu. Both are only sampled: from a start that is all but exact, Picard iteration would end before
    it has seen the coupling on which its error estimate rests."""
    t, games = spaced_times(problem, _TIMES), torch.arange(len(problem), device=problem.device)
    values = torch.stack([torch.cat([x.u.at(t), x.mu.at(t)]) for x in rough], 1)
    u, mu = (Paths(t[None], y) for y in values[:, chosen, games].chunk(2))
    return replace(Solution.first_guess(problem, mu), u=u)


def _plain_policy(players: Problem, equilibrium: Solution) -> tuple[Tensor, Paths]:
    """The cost and the flow of the cheapest among a few policies that draw the players to one end
    of the states, or to one state. Each is the best control for a u that does not change."""
    games, d = players.eta.shape
    ramp = torch.linspace(0, 1, d).to(players.eta)
    first = equilibrium.u.at(players.eta.new_zeros(1))
    shapes = -torch.eye(d).to(ramp) if d <= _FEW_STATES else torch.stack([ramp, -ramp])
    shapes = torch.cat([pull * shapes for pull in _PULLS]).T
    sizes = first.nan_to_num(0, 0, 0).abs().amax(0)
    repeated = players[torch.arange(shapes.shape[1] * games, device=ramp.device) % games]
    scheme = Relaxation(repeated, first_mesh(repeated))
    mesh, tolerance = scheme.mesh, torch.full_like(repeated.eta[:, 0], ROUGH.stop_at)
    u = (shapes[..., None, None] * sizes).flatten(1, 2).repeat(1, 1, mesh.t.shape[1])
    mu, left = scheme.forward(u, repeated.initial.expand_as(u).contiguous(), tolerance)
    flows, errors = scheme.flow_with_errors(u, mu, ROUGH.accuracy)
    is_known = left + errors.sum(1) <= _PLAIN_DOUBT / 10
    costs = (
        integrated_cost(repeated, mesh, u, mu)
        .nan_to_num(torch.inf)
        .masked_fill(~is_known, torch.inf)
    )
    least, cheapest = costs.view(-1, games).min(0)
    chosen = cheapest * games + torch.arange(games, device=ramp.device)
    flow = Paths(flows[chosen].edges, flows[chosen].values.nan_to_num(0, 0, 0))
    _require_smooth(players, mesh.through(u)[chosen], flow)
    return least, flow
