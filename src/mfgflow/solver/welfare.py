"""The social cost: the mean cost of a player, discounted to time 0.

    J = int_0^T exp(-r t) sum_x mu(t, x) f(x, a, mu) dt + exp(-r T) sum_x mu(T, x) g(x, mu(T)).

In an equilibrium that is the mean of u(0). A planner's u is a marginal cost, so J is integrated.
"""

import torch
from torch import Tensor

from mfgflow.derivatives import at_least
from mfgflow.model.problem import Problem
from mfgflow.solver.solution import Solution
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import parts_of


@torch.no_grad()
def social_cost(problem: Problem, solution: Solution) -> Tensor:
    """(games,)"""
    if not problem.model.planner:
        return (solution.u.at(problem.eta.new_zeros(1)) * problem.initial).sum(0)[:, 0]
    costs = torch.zeros_like(problem.eta[:, 0])
    for (games, u), (_, mu) in zip(parts_of(solution.u), parts_of(solution.mu), strict=True):
        mesh, mix = Mesh(u.edges), solution.controls.get(int(games[0])) if len(games) == 1 else None
        control = None if mix is None else mix.at(mesh.t)
        costs[games] = integrated_cost(problem[games], mesh, u.at_nodes(), mu.at_nodes(), control)
    return costs


def integrated_cost(
    problem: Problem, mesh: Mesh, u: Tensor, mu: Tensor, control: Tensor | None = None
) -> Tensor:
    """J from values at the nodes of a mesh, under the best control for u unless one is given."""
    game, masses, final = problem.at(mesh.t), at_least(mu, 0), mesh.final(mu)
    control = game.best_control(u, masses) if control is None else control
    running = (mu * game.cost(control, masses)).sum(0)
    last = (final * problem.final_cost(at_least(final, 0))).sum(0)
    if (rate := problem.discount) is not None:
        running, last = running * (-rate * mesh.t).exp(), last * (-rate * mesh.edges[:, -1:]).exp()
    return mesh.integral(running) + last[:, 0]
