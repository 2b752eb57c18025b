"""Floors and caps that shape an answer, which its error estimate cannot see.

Every kind of solve passes its answer through here, so that the user is told of each one that acts.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfgflow.errors import abridge, warn
from mfgflow.model.inspection import answers
from mfgflow.model.probes import Points
from mfgflow.model.problem import Problem
from mfgflow.model.snapshot import LEAST_MASS
from mfgflow.solver.solution import Solution

_TIMES = 20
"""A flow is looked at in the middles of so many equal parts of the horizon."""


@torch.no_grad()
def with_caveats(problem: Problem, solution: Solution) -> Solution:
    """Warn of what acts on the games that converged. The estimate of a game whose answer rests on
    the floor on masses becomes infinite."""
    if not solution.converged.any():
        return solution
    games, T = torch.nonzero(solution.converged)[:, 0], problem.horizon
    t = problem.eta.new_tensor([[*((k + 0.5) * T / _TIMES for k in range(_TIMES)), T]])
    u, mu = solution.u.at(t)[:, games], solution.mu.at(t)[:, games].clamp_min(0)
    flow = Points(u[..., :-1], mu[..., :-1], t[:, :-1] + problem.start)
    floored = warn_of_caveats(problem[games], flow, mu[..., -1:])
    if solution.error is None:
        return solution
    return replace(solution, error=solution.error.index_fill(0, games[floored], torch.inf))


def warn_of_caveats(problem: Problem, flow: Points, final: Tensor | None = None) -> Tensor:
    """From points of the solutions, and mu(T) if there is one. Returns the games (games,) whose
    answer rests on the floor on masses."""
    if caveat := problem.model.game._caveat(flow.u, flow.mu):
        warn(caveat)
    floored = _floored_in_time(problem, flow)
    if final is not None:
        floored |= _floored_at_end(problem, final)
    if states := [problem.model.plain.states[x] for x in torch.nonzero(floored.any(1))[:, 0]]:
        warn(
            f"The mass in state {abridge(states)} falls below {LEAST_MASS:g}, so the game's costs "
            "and rates are taken at that floor. u may be far off, and error_estimate is infinite. "
            "Leave those states out, or give the game a floor of its own, as in log(mu + 1e-12)."
        )
    return floored.any(0)


def _floored_in_time(problem: Problem, flow: Points) -> Tensor:
    """The states (d, games) that lie below the floor at a time when it changes the game."""
    model, below = problem.model, flow.mu < LEAST_MASS
    if not (model.methods.singular and below.any()):
        return torch.zeros_like(below[..., 0])
    exact = answers(model.game, flow)
    floored = answers(model.game, flow._replace(mu=flow.mu.clamp_min(LEAST_MASS)))
    changed = [_differ(exact[name], floored[name]) for name in model.methods.singular]
    return (below & torch.stack(changed).any(0)).any(2)


def _floored_at_end(problem: Problem, final: Tensor) -> Tensor:
    model, kappa = problem.model, problem.kappa.T[..., None]
    exact = model.terminal_cost(model.game, kappa, final)
    return ((final < LEAST_MASS) & _differ(exact, problem.final_cost(final)))[..., 0]


def _differ(exact: Tensor, floored: Tensor) -> Tensor:
    return ~torch.isclose(exact, floored, rtol=1e-8, atol=1e-8).all(0)
