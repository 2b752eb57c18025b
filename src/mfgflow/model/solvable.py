"""What an aggregate and a planner need of a game. Without it their answers would be wrong, so these
trials run even where the checker is turned off."""

import torch
from torch import Tensor

from mfgflow.derivatives import for_autograd
from mfgflow.errors import InputError, require_flag, warn
from mfgflow.games.controls import control_count
from mfgflow.model.aggregates import Aggregated
from mfgflow.model.differences import Cost, Inputs, final_cost, hidden_slope
from mfgflow.model.model import Model
from mfgflow.model.probes import SCALES, Points, probes, spread
from mfgflow.model.problem import Problem
from mfgflow.resources import AT_ONCE, on_cpu

_MOST_GAMES = 256
"""So many games are tried at once at most. Among far more, one hidden slope would not stand out."""
_POINTS = 128
"""About so many points of each game are in memory during a trial."""
_FAR = 3.0
"""Other solutions for q are sought from so many times its size to either side."""
_MISMATCH = 1e-4
"""Two solutions for q are distinct if they differ by this share."""


@torch.no_grad()
def ready_to_solve(model: Model, planner: bool) -> Model:
    """An inspected model as the players' or a planner's, unless it cannot be solved as that."""
    require_flag("planner", planner)
    if model.is_built_in or not (planner or model.methods.take_q):
        return model.planned(planner)
    size, has_several = max(1, min(_MOST_GAMES, AT_ONCE // (_POINTS * model.breadth))), False
    with on_cpu():
        for start in range(0, model.games, size):
            part = model[start : start + size].to("cpu")
            points = _trial_points(part)
            if model.methods.take_q:
                q = _required_aggregates(part, points)
                has_several = has_several or _has_other_aggregates(part, points, q)
            if planner and model.methods.take_q:
                _require_prices(part, points)
            if planner:
                require_externality(_any_problem(part, points), points)
    if has_several:
        warn(
            f"In {model.name}, several q can agree with the best control for them. Each gives "
            "an equilibrium, but only one is taken, and no search finds the others."
        )
    return model.planned(planner)


def _trial_points(model: Model) -> Points:
    u, mu, t = probes(model.game).for_games(model.games, stride=3)
    return Points(u.clamp(-SCALES[3], SCALES[3]), mu.lerp(mu.mean(2, keepdim=True), 0.1), t)


def _required_aggregates(model: Model, points: Points) -> Tensor:
    u, mu, t = points
    q = model.at(t).deviating(u, mu).q
    assert q is not None
    if q.isnan().any() or model.traits.bang_bang:
        raise InputError(
            f"No q agrees with the best control of {model.name} for it. An aggregate needs a "
            "control that is continuous in q, so give an affine cost a small quadratic term."
        )
    return q


def _has_other_aggregates(model: Model, points: Points, q: Tensor) -> bool:
    u, mu, t = points
    game = model.at(t)
    assert isinstance(game, Aggregated)
    # The best controls for far other q lead towards any other solution.
    for factor in (-_FAR, _FAR):
        guess = game.holding(q + factor * q.abs().amax(2, keepdim=True)).outcome(u, mu)[0]
        other = game.deviating(u, mu, torch.where(guess.isfinite(), guess, q)).q
        assert other is not None
        if ((other - q).abs() > _MISMATCH * (1 + q.abs())).any():
            return True
    return False


def _require_prices(model: Model, points: Points) -> None:
    (u, mu, t), other = points, points.mu.roll(1, 2)
    game = model.at(t)
    control = game.best_control(u, mu)
    if game.bounds(u) is None or len(control) != control_count(model.game):
        raise InputError(
            "A planner charges for the aggregates, and so must find the best control itself. Give "
            f"{model.name} its control_bounds, and controls = {len(control)}."
        )
    first, second, both = (game.aggregates(control, x) for x in (mu, other, mu + other))
    if not torch.allclose(first + second, both):
        raise InputError(
            "A planner needs aggregates that are linear in mu, such as (mu * control).sum(0). "
            "Return those sums, and work out the rest from q in rates and cost."
        )


def require_externality(problem: Problem, points: Points) -> None:
    """Autograd must see all that the population does to the costs at these points."""
    if problem.model.is_built_in:
        return
    quantities = [_with_held_control(problem, points), final_cost]
    if reason := hidden_slope(problem, points, quantities, Inputs(u=False)):
        raise InputError(f"A planner needs the derivative of the costs in mu, but {reason}.")


def require_envelope(problem: Problem, points: Points) -> None:
    """A planner takes the derivative in mu with the control held fixed. By the envelope theorem
    that is the derivative of the Hamiltonian, unless the best control sits on a kink that moves."""
    if problem.model.is_built_in or problem.model.methods.take_q:
        return

    @Cost
    def hamiltonian(problem: Problem, points: Points) -> Tensor:
        game = problem.at(points.t)
        with torch.no_grad():
            control = game.best_control(points.u, points.mu.detach())
        return game.pre_hamiltonian(for_autograd(control), points.u, points.mu)

    def fails(quantity: Cost) -> bool:
        return bool(hidden_slope(problem, points, [quantity], Inputs(u=False), "the game"))

    # What fails with the control held too, as a logarithm under its floor does, is not a kink.
    if fails(hamiltonian) and not fails(_with_held_control(problem, points)):
        raise InputError(
            "The planner's equations do not hold, since the best control sits on a kink or a limit "
            "that moves with mu. Choose a control for which that stays in place, such as what is "
            "saved in place of what is consumed."
        )


def _with_held_control(problem: Problem, points: Points) -> Cost:
    """The pre-Hamiltonian under the control that is best at these points."""
    control = problem.at(points.t).best_control(points.u, points.mu)
    return Cost(lambda own, at: own.at(at.t).pre_hamiltonian(for_autograd(control), at.u, at.mu))


def _any_problem(model: Model, points: Points) -> Problem:
    cost, eta = model.terminal_cost, points.mu[..., 0].T
    kappa = cost.low + (cost.high - cost.low) * spread(eta.new_empty(1, cost.size(model.plain)))
    return Problem(model, eta, kappa.expand(len(eta), -1))
