"""What an aggregate and a planner need of a game. Without it their answers would be wrong, so these
trials run even where the checker is turned off."""

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_flag, warn
from mfgflow.games.controls import control_count
from mfgflow.model.aggregates import Aggregated
from mfgflow.model.model import Model
from mfgflow.model.probes import SCALES, Points, probes, spread
from mfgflow.model.snapshot import Snapshot, external_cost
from mfgflow.resources import on_cpu

_TRIED = 64
"""So many games of a batch are tried."""
_FAR = 3.0
"""Other solutions for q are sought from so many times its size to either side."""
_STEP, _MISMATCH = 1e-6, 1e-4
"""Autograd is compared with differences of the first relative size, to the second share."""


@torch.no_grad()
def ready_to_solve(model: Model, planner: bool) -> Model:
    """A surveyed model as the players' or a planner's, unless it cannot be solved as that."""
    require_flag("planner", planner)
    if model.is_built_in or not (planner or model.methods.take_q):
        return model.planned(planner)
    with on_cpu():
        tried = model[:_TRIED].to("cpu")
        u, mu, t = probes(tried.game).for_games(tried.games, stride=3)
        points = Points(u.clamp(-SCALES[3], SCALES[3]), mu.lerp(mu.mean(2, keepdim=True), 0.1), t)
        if model.methods.take_q:
            _require_aggregates(tried, points)
        if planner and model.methods.take_q:
            _require_prices(tried, points)
        if planner:
            _require_externality(tried, points)
    return model.planned(planner)


def _require_aggregates(model: Model, points: Points) -> None:
    u, mu, t = points
    game = model.at(t)
    assert isinstance(game, Aggregated)
    q = game.facing(u, mu).q
    assert q is not None
    if q.isnan().any() or model.traits.bang_bang:
        raise InputError(
            f"No q agrees with the best control of {model.name} for it. An aggregate needs a "
            "control that is continuous in q, so give an affine cost a small quadratic term."
        )
    # The best controls for far other q lead towards any other solution.
    for factor in (-_FAR, _FAR):
        guess = game.holding(q + factor * q.abs().amax(2, keepdim=True)).outcome(u, mu)
        other = game.facing(u, mu, torch.where(guess.isfinite(), guess, q)).q
        assert other is not None
        if ((other - q).abs() > _MISMATCH * (1 + q.abs())).any():
            return warn(
                f"In {model.name}, several q can agree with the best control for them. Each gives "
                "an equilibrium, but only one is taken, and no search finds the others."
            )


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


def _require_externality(model: Model, points: Points) -> None:
    """Autograd must see all that the crowd does to the costs. A few points may lie on a kink."""
    u, mu, t = points
    game: Snapshot = model.at(t)
    control, cost = game.best_control(u, mu), model.terminal_cost
    kappa = cost.low + (cost.high - cost.low) * spread(u.new_empty(cost.size(model.plain), 1, 1))
    kappa = kappa.expand(-1, model.games, -1)

    def running(crowd: Tensor) -> Tensor:
        return game.cost_to_go(control, u, crowd)

    def final(crowd: Tensor) -> Tensor:
        return model.final_cost(kappa, crowd)

    for function, crowd in ((running, mu), (final, mu[..., :1])):
        move = crowd * spread(crowd)
        ahead, behind = (crowd * function(crowd + sign * _STEP * move) for sign in (1, -1))
        true, size = (ahead - behind).sum(0) / (2 * _STEP), ahead.abs().sum(0)
        try:
            found = (external_cost(function, crowd) * move).sum(0)
        except RuntimeError:
            found = torch.nan * true
        agrees = (found - true).abs() <= _MISMATCH * true.abs() + _STEP * size
        if agrees.double().mean() < 0.95:
            raise InputError(
                f"A planner needs the derivative in mu of the rates and costs of {model.name}, "
                "which autograd cannot follow. Write them with torch functions, and none in place."
            )
