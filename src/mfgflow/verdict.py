"""What the metrics of a run come to, in a few plain lines."""

import math
from collections.abc import Mapping

from mfgflow.progress import duration

SOLVER, OPERATOR = "time/solver_s_per_game", "time/operator_s_per_game"
BATCH, COST = "time/timed_games", "time/cost_s"
_PLACES = {
    "test/max_u": "among the drawn test games",
    "test/edge_max_u": "at the corners of the box of parameters",
    "test/face_max_u": "near the faces of the box of parameters",
}


def games_to_pay(cost: float, solver: float, operator: float) -> float:
    """The n at which cost + n operator = n solver, all in seconds. It is infinite if the operator
    is no faster."""
    return cost / (solver - operator) if operator < solver else math.inf


def rounded(number: float) -> str:
    """To two digits, which is all that a timing is good for."""
    short = float(f"{number:.2g}")
    return f"{short:,.0f}" if short >= 10 else f"{short:g}"


def verdict(metrics: Mapping[str, float]) -> list[str]:
    """The lines on speed are left out where that was not measured."""
    error, spread = metrics["test/rmse_u"], metrics["test/std_u"]
    share = f", or {rounded(100 * error / spread)}% of its standard deviation," if spread else ""
    worst = max((key for key in _PLACES if key in metrics), key=metrics.__getitem__)
    lines = [
        f"On unseen games the RMSE is {error:.1e} in u{share} and {metrics['test/rmse_mu']:.1e} "
        "in mu.",
        f"The operator is worst {_PLACES[worst]}, where u is off by up to {metrics[worst]:.1e}.",
    ]
    if SOLVER not in metrics:
        return lines
    solver, operator, cost = metrics[SOLVER], metrics[OPERATOR], metrics[COST]
    ratio = rounded(max(solver / operator, operator / solver))
    lines.append(
        f"With mu and the error estimate it is {ratio} times "
        f"{'faster' if operator < solver else 'slower'} than the solver: {_time(operator)} against "
        f"{_time(solver)} per game, in a batch of {metrics[BATCH]:,.0f}."
    )
    if math.isinf(games := games_to_pay(cost, solver, operator)):
        return [*lines, "At these speeds it never pays. Use the solver, or predict u alone."]
    after = f"after about {rounded(math.ceil(games))} games"
    return [*lines, f"Its labels and training cost about {duration(cost)}, so it pays {after}."]


def _time(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1000 * seconds)} ms"
