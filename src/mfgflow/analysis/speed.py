"""The time that a game takes the solver and the operator, as users call them.

Both get the same test games as one batch, on the same device and threads, and give u, mu, the
exploitability and the error estimate at the default times. Nothing comes from the cache.
"""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.data.draws import Draws
from mfgflow.operator import Operator
from mfgflow.results import Results, chunk_limit
from mfgflow.solver import Solver, solve

_TIMES = 101
_LEAST_GAMES, _MOST_GAMES = 8, 512
"""The time of fewer games would be that of a call, and tell little about the time per game."""
_GROWTH = 16
"""A batch is at most so many times the last, since a few games may all have been easy."""


class Speed(NamedTuple):
    """The seconds per game of each, in a batch of so many games."""

    solver: float
    operator: float
    games: int


@torch.no_grad()
def measure_speed(
    operator: Operator, solver: Solver, draws: Draws, most: int, seconds: float
) -> Speed:
    """On the largest batch, of at most `most` games, that about so many `seconds` allow. Both
    are faster per game in a large batch, and that is where an operator has to pay."""
    most = min(most, _MOST_GAMES, chunk_limit(_TIMES * operator.domain.d // 8))
    games = torch.cat([block.games for block in draws.stream("test", most)])
    deadline = time.perf_counter() + seconds
    with warnings.catch_warnings(action="ignore"):  # The tests have given them.
        _predict(operator, games[:_LEAST_GAMES])  # A first call works out what later ones reuse.
        speed = _timed(operator, solver, games[:_LEAST_GAMES])
        while True:
            affordable = (deadline - time.perf_counter()) / (speed.solver + speed.operator)
            count = int(min(most, affordable, _GROWTH * speed.games))
            if count < min(most, 2 * speed.games):
                return speed
            last, speed = speed, _timed(operator, solver, games[:count])
            if count == last.games:  # The better of two is less disturbed by other processes.
                return Speed(
                    min(last.solver, speed.solver), min(last.operator, speed.operator), count
                )


def _timed(operator: Operator, solver: Solver, games: Tensor) -> Speed:
    def per_game(answer: Callable[[], Results]) -> float:
        start = time.perf_counter()
        answer().u.cpu()  # This waits for a GPU.
        return (time.perf_counter() - start) / len(games)

    by_solver = per_game(lambda: _solve(operator, solver, games))
    return Speed(by_solver, per_game(lambda: _predict(operator, games)), len(games))


def _predict(operator: Operator, games: Tensor) -> Results:
    return operator.predict(**operator.domain.arguments(games), times=_TIMES, exploitability=True)


def _solve(operator: Operator, solver: Solver, games: Tensor) -> Results:
    model, domain = operator.family.model, operator.domain
    return solve(
        model.plain,
        model.terminal_cost,
        **domain.arguments(games),
        times=_TIMES,
        solver=solver,
        strict=False,
        device=operator.device,
        check_game=False,
        planner=domain.planner,
    )
