"""What follows from a value function that need not be an equilibrium: its flow and its score.

The flow solves the forward equation under the best control for u. The score comes from the value
of the best response to that flow, and is the exploitability and an estimate of the error in u.

Each game's mesh is refined adaptively, and the flow has a gradient. `quick` gives the same at less
cost and without a gradient, and leaves to this module the games that it cannot resolve.
"""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from mfgflow.derivatives import first_order_only
from mfgflow.errors import warn
from mfgflow.games.controls import is_continuous
from mfgflow.model.probes import spread
from mfgflow.model.problem import Function, Problem
from mfgflow.resources import AT_ONCE
from mfgflow.solver.newton.box import MixedControl
from mfgflow.solver.picard.linear import SPARSE_RATES
from mfgflow.solver.picard.relaxation import Relaxation, positive
from mfgflow.solver.time.elements import NODES
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import distance, magnitude
from mfgflow.solver.time.paths import Paths, Pieces
from mfgflow.solver.time.refinement import first_mesh, first_rates, games_at_once, refine
from mfgflow.solver.time.roughness import has_kinks
from mfgflow.solver.time.switches import Switches, break_moves

_MOST_ROUNDS = 30
"""Of refinement. Halving an element so often takes it to a billionth."""
_MOST_ELEMENTS = 256
"""A value function that needs more is rough throughout, as with rounding errors or chatter."""
_MANY_STATES, _STIFF_GAMES = 100, 2
"""Stiff games with more states each hold a sparse LU for every element, and gain nothing from a
larger batch than this."""
_SOLVE_SHARE = 0.1
"""Each solve is carried this far below the accuracy of the mesh."""
_OFF = 0.01
"""A mass by which a first guess is wrong, so that its passes show how fast an error decays."""
_ROUNDING = 1e-11
"""An exploitability this little below zero is zero."""


Flow = TypeVar("Flow", Paths, Pieces)


class Response(NamedTuple, Generic[Flow]):
    flow: Flow
    exploitability: Tensor | None = None
    error_estimate: Tensor | None = None
    """The largest gap (games,) between u and the value of the best response to the flow."""


def responses_at_once(problem: Problem) -> int:
    """How many games of a batch to give to `respond` together."""
    is_narrow = problem.eta.shape[1] <= _MANY_STATES
    if is_narrow and not problem.timed and _most_elements(problem) == _MOST_ELEMENTS:
        return len(problem)  # They fit on any mesh, so theirs need not be made twice.
    most = games_at_once(problem)
    if is_narrow:
        return most
    is_stiff = float(first_rates(problem[:most]).median()) * problem.horizon > SPARSE_RATES
    return min(most, _STIFF_GAMES) if is_stiff else most


def respond(
    problem: Problem,
    value: Function,
    accuracy: float,
    score: bool = True,
    given: Function | None = None,
) -> Response[Paths]:
    """The flow of a value function, and its `score` if that is asked for.

    `value` maps times (1 or games, times) to u (d, games, times). The flow is differentiable in
    u, eta and the constants. A `given` flow, a function of the same kind, takes its place, and
    there is then no control whose exploitability could be scored.
    """
    return problem.relearning(
        lambda: _respond(problem, value, accuracy, score, given), lambda x: (value, x.flow.at)
    )


def _respond(
    problem: Problem, value: Function, accuracy: float, score: bool, given: Function | None
) -> Response[Paths]:
    tolerance = torch.full_like(problem.eta[:, 0].detach(), _SOLVE_SHARE * accuracy)
    most = _most_elements(problem)
    with torch.no_grad():
        scheme = Relaxation(problem, first_mesh(problem))
        mu = _constant(scheme)
        for remaining in reversed(range(_MOST_ROUNDS)):
            u = value(scheme.mesh.t)
            if given is None:
                mu = _flow(scheme, u, mu, tolerance)
                flow, errors = scheme.flow_with_errors(u, mu, accuracy)
            else:
                mu = given(scheme.mesh.t)
                flow, errors = scheme.mesh.through(mu), mu.new_zeros(())
            if score:
                best = scheme.best_response(u, mu, tolerance * magnitude(u))
                best_paths, of_best = scheme.value_with_errors(best, mu, accuracy)
                errors = errors.maximum(of_best)
            unresolved = (errors > accuracy).any(1)
            if not (remaining and unresolved.any() and errors.shape[1] < most):
                break
            rough = scheme.mesh.through(u) if given is None else best_paths
            finer = refine(problem, scheme.traits, rough, flow, errors / accuracy)
            scheme, mu = scheme.on(finer), scheme.mesh.transfer(mu, finer)
        scheme.warn_if_unsettled()
        if unresolved.any():
            warn(
                f"The flow or the exploitability of {int(unresolved.sum())} game(s) may be off by "
                f"{float(errors.sum(1).max()):.1g}: their control changes too often to follow. "
                "Check them with mfgflow.solve."
            )
        exploitability = regret(scheme, u, mu, best) if score and given is None else None
        estimate = None
        if score:
            ends = scheme.mesh.edges[:1, :: scheme.mesh.edges.shape[1] - 1]
            estimate = distance(u, best).maximum(distance(value(ends), best_paths.at(ends)))
    if torch.is_grad_enabled() and given is None:
        flow = _with_gradient(scheme, value, flow, tolerance)
    return Response(flow, exploitability, estimate)


def _most_elements(problem: Problem) -> int:
    return min(_MOST_ELEMENTS, max(32, 4 * AT_ONCE // (problem.eta.numel() * NODES)))


def _flow(scheme: Relaxation, u: Tensor, mu: Tensor, tolerance: Tensor) -> Tensor:
    scheme.find_growing_masses(u, mu)
    mu = scheme.settle(scheme.forward, u, mu, tolerance)
    while scheme.find_growing_masses(u, mu).any():  # each finding lasts longer, so they end
        mu = scheme.settle(scheme.forward, u, mu, tolerance)
    return mu


def _with_gradient(known: Relaxation, value: Function, flow: Paths, tolerance: Tensor) -> Paths:
    """Autograd follows the passes from a cold start. A flow at rest, such as an epidemic without a
    case, is found long before its derivative is, so the passes go on for that."""
    problem, needed = known.problem, _passes_for_a_derivative(known, value, tolerance)

    def solve(edges: Tensor) -> Paths:
        scheme = known.on(mesh := Mesh(edges))
        u, enough = value(mesh.t), scheme.budget.passes + needed
        mu = scheme.settle(scheme.forward, u, _constant(scheme), tolerance)
        scheme.warn_if_unsettled()
        while scheme.budget.passes < enough:
            mu = scheme.forward(u, mu, tolerance)[0]
        return mesh.reconstructed(mu, mesh.jumps(mu, problem.initial, False), backward=False)

    moves = break_moves(problem, flow.edges)
    tracked = solve(flow.edges + moves)
    if not is_continuous(problem.model.game):
        switches = Switches(problem, value, flow)
        for _ in range(switches.most):  # through mu, each switch can move the later ones
            tracked = solve(switches.moving_edges(tracked) + moves)

    def why_not_twice() -> str:
        reason = "the control switches or has a kink. Use the second derivative of u alone"
        return reason if has_kinks(problem, value, flow) else ""

    return Paths(tracked.edges, first_order_only(tracked.values, why_not_twice))


@torch.no_grad()
def _passes_for_a_derivative(scheme: Relaxation, value: Function, tolerance: Tensor) -> int:
    """A pass shrinks the error of the flow's derivative as it does that of the flow. So these are
    the passes from a first guess that is off in every state."""
    guess, before = _constant(scheme), scheme.budget.passes
    guess = guess + _OFF * spread(guess)
    scheme.settle(scheme.forward, value(scheme.mesh.t), guess / guess.sum(0), tolerance)
    return scheme.budget.passes - before


def regret(
    scheme: Relaxation, u: Tensor, mu: Tensor, best: Tensor, drift: Tensor | None = None
) -> Tensor:
    """The exploitability (games,) of u's control, given its flow and the best response's value, and
    the flow's `drift` if that is at hand.

    The difference of the two costs equals the integral, along the flow, of what the control
    loses against the best one for `best`. That integrand is non-negative and of second order
    in u - best, so nothing of the size of the costs has to cancel.
    """
    game, mu = scheme.equations.game, positive(mu)
    loss = mu * (game.hamiltonian(u, mu) - game.hamiltonian(best, mu))
    drift = game.drift(u, mu) if drift is None else drift
    return _total(scheme, loss + drift * (best - u), u)


def score_of_control(
    scheme: Relaxation, control: MixedControl, u: Tensor, mu: Tensor, tolerance: Tensor
) -> Tensor:
    """The exploitability of a given control in the true game. Its flow and the best response are
    solved anew; u and mu are only where those solves start."""
    game, scheme.control = scheme.equations.game, control.at(scheme.mesh.t)
    mu = _flow(scheme, u, mu, tolerance / magnitude(u)).clamp_min(0)
    best = scheme.best_response(u, mu, tolerance)
    loss = game.pre_hamiltonian(scheme.control, best, mu) - game.hamiltonian(best, mu)
    return _total(scheme, mu * loss, u)


def _total(scheme: Relaxation, loss: Tensor, u: Tensor) -> Tensor:
    rate, loss = scheme.problem.discount, loss.sum(0)
    total = scheme.mesh.integral(loss if rate is None else loss * (-rate * scheme.mesh.t).exp())
    return torch.where((total < 0) & (total > -_ROUNDING * magnitude(u)), 0, total)


def _constant(scheme: Relaxation) -> Tensor:
    return scheme.problem.initial.expand(-1, -1, scheme.mesh.t.shape[1]).contiguous()
