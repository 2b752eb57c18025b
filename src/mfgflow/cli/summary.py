"""What mfgflow-solve and mfgflow-predict print of their results."""

from collections import Counter

from torch import Tensor

from mfgflow.console import log
from mfgflow.errors import abridge
from mfgflow.results import Results


def show_scores(results: Results) -> None:
    """How many games converged, and how good the worst one is."""
    if results.converged is not None and results.iterations is not None:
        converged, most = int(results.converged.sum()), int(results.iterations.max())
        log.info("%s converged, in at most %d iterations.", f"{converged:,}", most)
    for method, count in Counter(results.method or ()).most_common():
        log.info("%s by %s.", f"{count:,}", method)
    if results.mixed is not None and (mixed := int(results.mixed.sum())):
        when = "" if results.steady else " over a part of the horizon"
        log.info("%s mixed: players randomise%s.", f"{mixed:,}", when)
    if results.exploitability is not None:
        log.info("Largest exploitability: %.2g", results.exploitability.max())
    if results.solved is not None:
        log.info("%s above the tolerance got the solver's answer.", f"{results.solved.sum():,}")
    if results.error_estimate is not None:
        of = "u" if results.converged is None else "u or mu"
        log.info("Largest estimated error in %s: %.2g", of, results.error_estimate.max())


def show_game(results: Results, game: int, title: str, beside: Results | None) -> None:
    """Its first u, its last mu and its cost. A plan is set `beside` the equilibrium."""
    log.info("%s, states %s:", " ".join(title.split()), abridge(results.states))
    first, last = ("", "") if results.steady else (f"({results.t[x]:g})" for x in (0, -1))
    log.info("  u%s = %s", first, _numbers(results.u[game, 0]))
    if results.mu is not None:
        log.info("  mu%s = %s", last, _numbers(results.mu[game, -1]))
    if results.social_cost is not None:
        log.info("  %s", _costs(results, beside, game))


def _costs(results: Results, beside: Results | None, game: int) -> str:
    assert results.social_cost is not None
    cost = float(results.social_cost[game])
    is_ergodic = results.ergodic_cost is not None and results.ergodic_cost[game].isfinite()
    text = f"{'cost per unit of time' if is_ergodic else 'social cost'} = {cost:.6f}"
    if beside is None or beside.social_cost is None:
        return text
    selfish = float(beside.social_cost[game])
    text += f", against {selfish:.6f} in the equilibrium"
    # Discounted steady states are reached along different ways, whose costs are left out.
    is_comparable = is_ergodic or not results.steady
    if is_comparable and results.status and results.status[game] == "converged" and cost > 0:
        text += f", so the price of anarchy is {selfish / cost:.4f}"
    return text


def _numbers(values: Tensor) -> str:
    return abridge(f"{value:.6f}" for value in values.tolist())
