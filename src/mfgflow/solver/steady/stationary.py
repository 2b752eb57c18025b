"""`mfgflow.stationary`: from a user's games to their steady states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mfgflow.errors import ConvergenceError, InputError, abridge, warn
from mfgflow.games import Game, Zero
from mfgflow.games.populations import with_shares
from mfgflow.model.checker import naming_shapes
from mfgflow.model.domain import Domain, Numbers
from mfgflow.model.model import Model
from mfgflow.model.probes import Points
from mfgflow.model.problem import Problem
from mfgflow.model.solvable import require_envelope
from mfgflow.resources import on_cpu
from mfgflow.results import Collector, Results, SteadyResults, policy
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.base import Solver, until_nothing_is_new
from mfgflow.solver.caveats import warn_of_caveats
from mfgflow.solver.equilibrium import as_solver, checked_names, pose
from mfgflow.solver.gradient_checks import refusing_captured
from mfgflow.solver.search import MOST_SEARCHED, Search, concentrated_starts
from mfgflow.solver.status import Status, watched
from mfgflow.solver.steady.continuation import Steady, settle
from mfgflow.solver.steady.limits import TRACE, Limits

_EVEN_SHARE = 0.1
"""This share of a concentrated start is spread evenly, or it could not leave a state without
contagion."""
_UNBOUNDED = (
    "The steady state of game {} may be far off. The game lies on a bifurcation, or some of its "
    "states exchange players too slowly. Change a constant a little, or add diffusion."
)
_ADVICE = {
    Status.NON_FINITE_VALUE: "No u was found at the start. Look for a control that has no "
    "bound. Without a discount, states that players cannot leave must cost the same or belong to "
    "different populations, and so must those that they leave at under 1e-9 of the fastest rate. "
    "Otherwise set a discount_rate above that.",
    Status.STALLED: "The game may have none. Give another start, or a discount_rate. If the cost "
    "is affine in only some of the controls, give those a small quadratic term.",
    Status.NOT_THE_OPTIMUM: "The plan that was found costs more than the equilibrium. Give "
    "another start.",
    Status.ITERATION_LIMIT: "Give another start, or raise solver.max_iterations.",
}


def stationary(
    game: Game,
    *,
    constants: Mapping[str, Numbers] | None = None,
    start: Numbers | Results | None = None,
    planner: bool = False,
    solver: Solver | str | None = None,
    control: bool = False,
    rates: bool = False,
    strict: bool = True,
    names: Sequence[str] = (),
    progress: bool = False,
    check_game: bool = True,
) -> SteadyResults:
    """The steady states of one game or a batch, as `Results` with one time.

    A game without a discount is ergodic: it has an `ergodic_cost`, and the mean of u is zero. The
    horizon T plays no part. The arguments that are not listed here are those of `solve`.

    Args:
        start: A first guess of mu, (d,) or (games, d), or another steady state. It picks
            among several steady states. By default the players are spread evenly.
        planner: Whether to give the steady state of the social optimum.
        solver: An `Accurate`, of which `tolerance` and `max_iterations` count.
    """
    solver = _checked_solver(solver)
    if not isinstance(game, Game):
        raise InputError("Give stationary an instance of a Game. It takes no terminal cost or eta.")
    if isinstance(start, Results):
        start = start.as_steady("start", game.states).as_eta()
    if start is not None:
        Domain.of(Model(game), {}).flows("start", start)  # Below it is called eta.
    even = with_shares(
        game, torch.full((len(game.states),), 1 / len(game.states), dtype=torch.float64)
    )
    domain, problem = pose(
        game, Zero(), even if start is None else start, None, constants, check_game, planner
    )
    _require_steady(problem)
    problem, found, methods = problem.to("cpu"), [], []
    results = SteadyResults(problem.eta.new_zeros(1), domain.states, problem.eta)
    results.names = checked_names(names, len(problem))
    collector = Collector(len(problem), problem.model.breadth, progress)
    with naming_shapes(problem.model, check_game), torch.no_grad(), on_cpu():
        for one in collector.chunks(1):
            with watched(collector.show if progress else None):
                steady, others = _from_all_starts(problem[one], solver, start is None, one.start)
            if planner and steady.status in (Status.CONVERGED, Status.NOT_THE_OPTIMUM):
                require_envelope(problem[one], _points(steady))
            if steady.converged and steady.error == torch.inf:
                warn(_UNBOUNDED.format(results.name(one.start)))
            if steady.converged and warn_of_caveats(problem[one], _points(steady)):
                steady = steady._replace(error=torch.inf)
            found.append((steady.status, others))
            methods.append(steady.method)
            collector.add(one, problem.device, **_arrays(steady, control, rates))
    if problem.discount is not None and (torch.as_tensor(problem.discount) > 0).all():
        del collector.arrays["ergodic_cost"]
    statuses = [status for status, _ in found]
    results = replace(
        results, **collector.arrays, status=[x.text for x in statuses], method=methods
    )
    results.jumps = list(problem.model.plain.jumps)
    _warn_of_others([reason for _, reason in found], results.name)
    if strict:
        require_steady_states(results)
    results.of(problem.model.plain, "planned" if planner else "solved", domain.vary)
    return refusing_captured(results.following(problem[:1]), problem.model, "A steady state")


def require_steady_states(results: Results) -> None:
    statuses = results.status or []
    if failed := [results.name(i) for i, x in enumerate(statuses) if x != Status.CONVERGED.text]:
        advice = (f"{x.text.capitalize()}: {y}" for x, y in _ADVICE.items() if x.text in statuses)
        raise ConvergenceError(
            f"No steady state was found for game {abridge(failed)}. {' '.join(advice)}"
        )


def _checked_solver(given: Solver | str | None) -> Solver:
    solver = as_solver(given)
    if solver != Accurate(tolerance=solver.tolerance, max_iterations=solver.max_iterations):
        raise InputError(
            "A steady state has methods of its own, so method, update, damping and accuracy do not "
            "apply. Give only tolerance and max_iterations, with solver=accurate."
        )
    return solver


def _require_steady(problem: Problem) -> None:
    if problem.timed:
        raise InputError(
            f"{problem.model.name} depends on time, so it has no steady state. Leave t out of its "
            "methods."
        )
    if torch.is_grad_enabled() and any(x.requires_grad for x in problem.tensors):
        raise InputError("A steady state has no gradient. Detach the inputs, and take differences.")


def _from_all_starts(
    problem: Problem, solver: Solver, has_no_start: bool, position: int
) -> tuple[Steady, str]:
    """The steady state of the game at this position of its batch, and why it may not be the only
    one. Without a discount a planner can afford the way to any steady state, and so takes the
    cheapest."""
    model, search = problem.model, Search(problem, [_settled(problem, solver)])
    takes_cheapest = model.planner and not problem.discount
    may_have_others = (has_no_start or takes_cheapest) and not model.traits.unique
    if may_have_others and (position < MOST_SEARCHED or takes_cheapest):
        etas = (x[..., 0].T.lerp(problem.eta, _EVEN_SHARE) for x in concentrated_starts(problem))
        search.answers += [_settled(replace(problem, eta=eta), solver) for eta in etas]
    if not (distinct := search.distinct()):
        return search.answers[0], ""
    best = distinct[0]
    if takes_cheapest:
        cost, start = search.cheapest(_cost)
        best, equilibrium = search.answers[int(start)], _settled(problem.planned(False), solver)
        if equilibrium.converged and cost - _cost(equilibrium) > TRACE * (1 + cost.abs()):
            return best._replace(status=Status.NOT_THE_OPTIMUM), ""
    limits = Limits(best.balance, best.state)
    if not limits.is_determined(best.state):
        best = best._replace(error=torch.inf)
    reasons = {
        "it has several sets of states that nobody leaves": (
            limits.closed_classes > len(best.balance.shares.names)
        ),
        "another one is reached from another start": len(distinct) > 1 and not takes_cheapest,
        f"only the first {MOST_SEARCHED} games of a batch are solved from other starts": (
            may_have_others and len(search.answers) == 1
        ),
        "no solve from another start converged": may_have_others and search.successes < 2,
    }
    return best, next((reason for reason, holds in reasons.items() if holds), "")


def _settled(problem: Problem, solver: Solver) -> Steady:
    return until_nothing_is_new(
        problem, lambda: settle(problem, solver.stop_at, solver.max_iterations)
    )


def _points(steady: Steady) -> Points:
    u, mu = steady.state.u[:, None, None], steady.state.mu[:, None, None]
    return Points(u, mu, u.new_zeros(1, 1))


def _warn_of_others(reasons: list[str], name: Callable[[int], str]) -> None:
    for reason in filter(None, dict.fromkeys(reasons)):
        games = abridge(name(game) for game, own in enumerate(reasons) if own == reason)
        warn(
            f"The steady state of game {games} may not be the only one, since {reason}. start= "
            "picks one."
        )


def _cost(steady: Steady) -> Tensor:
    """The mean cost per unit of time, (1,)."""
    balance, mu = steady.balance, steady.state.mu[:, None, None]
    return (mu * balance.equations.game.cost(balance.control(steady.state), mu)).sum(0)[0]


def _arrays(steady: Steady, control: bool, rates: bool) -> dict[str, Tensor | None]:
    balance, state, problem = steady.balance, steady.state, steady.balance.problem
    u, mu, cost = state.u[:, None, None], state.mu[:, None, None], _cost(steady)
    flux = [
        balance.jumps.net_inflow(balance.read(state._replace(x=x)).rates, state.mu)
        for x in (state.x, state.x.round())
    ]
    mixed = {0: balance.control(state)}
    return {
        "u": u,
        "mu": mu,
        "converged": steady.converged,
        "iterations": torch.tensor([steady.steps]),
        "mixed": (flux[0] - flux[1]).abs().max()[None] > TRACE,
        "error_estimate": u.new_tensor([steady.error]),
        "social_cost": cost / (balance.discount or 1),
        "ergodic_cost": torch.nan * cost if balance.discount else cost,
        **policy(problem, u.new_zeros(1), u, mu, control, rates, mixed),
    }
