"""What follows from a value function that need not be an equilibrium: its flow and its score."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgflow.games.problem import Problem
from mfgflow.solver.collocation import Collocation
from mfgflow.solver.mesh import element_errors, first_mesh, refine
from mfgflow.solver.paths import Paths
from mfgflow.solver.switches import Switches

_MAX_ROUNDS = 12


def respond(
    problem: Problem, value: Callable[[Tensor], Tensor], accuracy: float, score: bool = True
) -> tuple[Paths, Tensor | None]:
    """The flow when all play the best control for a value function, and its exploitability.

    `value` maps times (1 or games, times) to u (d, games, times). The flow is differentiable in
    u, eta and the constants.
    """
    tolerance = torch.full_like(problem.eta[:, 0].detach(), accuracy / 10)
    with torch.no_grad():
        scheme = Collocation(problem, first_mesh(problem))
        mu = _constant(problem, scheme)
        for remaining in reversed(range(_MAX_ROUNDS)):
            u = value(scheme.t)
            mu = _converge(scheme.forward, u, mu, tolerance)
            flow, jumps = scheme.paths(mu, problem.initial, backward=False)
            errors = element_errors(scheme, u, mu, jumps, False, accuracy)
            if score:
                reply = _converge(scheme.backward, mu, u, tolerance)
                jumps = scheme.paths(reply, scheme.terminal(mu), backward=True)[1]
                errors = errors.maximum(element_errors(scheme, reply, mu, jumps, True, accuracy))
            if not remaining or not (errors > accuracy).any():
                break
            edges = refine(problem, Paths.through(scheme.edges, u), flow, errors / accuracy)
            scheme = Collocation(problem, edges)
            mu = flow.at(scheme.t)
        exploitability = regret(scheme, u, mu, reply) if score else None
    if torch.is_grad_enabled():
        flow = _with_gradient(problem, value, flow, tolerance)
    return flow, exploitability


def _with_gradient(
    problem: Problem, value: Callable[[Tensor], Tensor], flow: Paths, tolerance: Tensor
) -> Paths:
    def solve(edges: Tensor) -> Paths:
        # From a cold start, so that the derivative converges along with the flow.
        scheme = Collocation(problem, edges)
        mu = _converge(scheme.forward, value(scheme.t), _constant(problem, scheme), tolerance)
        return scheme.paths(mu, problem.initial, backward=False)[0]

    tracked = solve(flow.edges)
    if not problem.game.continuous_control:
        switches = Switches(problem.game, value, flow)
        for _ in range(switches.most):  # through mu, each switch can move the later ones
            tracked = solve(switches.moving_edges(tracked))
    return tracked


def regret(scheme: Collocation, u: Tensor, mu: Tensor, reply: Tensor) -> Tensor:
    """The exploitability (games,) of u's control, given its flow and the best reply's value.

    The difference of the two costs equals the integral, along the flow, of what the control
    loses against the best one for `reply`. That integrand is non-negative and of second order
    in u - reply, so nothing of the size of the costs has to cancel.
    """
    game, mu = scheme.problem.game, mu.clamp_min(0)
    loss = mu * (game.hamiltonian(u, mu) - game.hamiltonian(reply, mu))
    total = scheme.integrate((loss + game.drift(u, mu) * (reply - u)).sum(0))
    return torch.where((total < 0) & (total > -1e-11), 0, total)  # only rounding is forgiven


def _constant(problem: Problem, scheme: Collocation) -> Tensor:
    return problem.initial.expand(-1, -1, scheme.t.shape[1]).contiguous()


def _converge(
    solve: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]],
    other: Tensor,
    y: Tensor,
    tolerance: Tensor,
) -> Tensor:
    for _ in range(50):
        y, left = solve(other, y, tolerance)
        if not (left > tolerance).any():
            break
    return y
