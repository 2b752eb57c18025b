"""From any distribution to a steady state, by pseudo-transient continuation.

The population is moved in a made-up time by its drift under the best control, with a u that keeps
responding to it. The steps are implicit. One is lengthened while the linearisation foretells where
it leads, and shortened where it does not. Short steps follow that motion towards a stable steady
state, and long ones are Newton's method. The solve ends when a long step is within the tolerance.

Source: Kelley and Keyes, "Convergence analysis of pseudo-transient continuation".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.model.problem import Problem
from mfgflow.solver.status import Status, report
from mfgflow.solver.steady.balance import Balance, Linearised, State, value_tolerance
from mfgflow.solver.steady.direct import MOST_UNKNOWNS, solve_directly
from mfgflow.solver.steady.limits import Limits
from mfgflow.solver.time.norms import LARGE_U, WHOLE_ERROR
from mfgflow.solver.time.paths import Paths

_FIRST, _SHORTEST, _LONGEST = 1.0, 1e-6, 1e8
"""The lengths of a step, in units of the shortest waiting time. Rounding errors grow with them."""
_AIM, _REFUSED = 0.3, 1.0
"""The length is chosen so that a step misses by the first share. At the second a step is undone."""
_MOST_GROWTH = 100.0
_KEPT = 0.01
"""A step leaves this share of each mass, since an outbreak that is set to zero never comes back."""
_BACKWARDS, _NEAR = -0.5, 1e-4
"""A step whose cosine with the motion is below the first number runs towards an unstable state.
That is allowed only if it is shorter than the second."""
_PATIENCE = 60
"""The solve has stalled once so many steps have neither halved the least motion nor doubled the
longest step."""
_ROUNDING = 1e-7
_EXACT = "continuation with exact stationary distributions"


class Steady(NamedTuple):
    balance: Balance
    state: State
    status: Status
    steps: int
    error: float
    """An estimate of the largest error in u or mu."""
    method: str = "pseudo-transient continuation"

    @property
    def converged(self) -> Tensor:
        return torch.tensor([self.status == Status.CONVERGED])

    @property
    def u(self) -> Paths:
        return Paths.constant(self.balance.problem.horizon, self.state.u[None])

    @property
    def mu(self) -> Paths:
        return Paths.constant(self.balance.problem.horizon, self.state.mu[None])


def settle(problem: Problem, tolerance: float, most: int) -> Steady:
    """The steady state of one game, from its eta."""
    steady = _balanced(problem, tolerance, most)
    if steady.status not in (Status.CONVERGED, Status.STALLED):
        return steady
    limits = Limits(steady.balance, steady.state)
    if not (gap := limits.gap) <= tolerance or steady.status == Status.STALLED:
        exact = _follow(limits, steady.state, tolerance, most - steady.steps)
        # A jump that did not count at the start may be open at the end, so the end is held against
        # its own chain.
        if exact.converged and (own := Limits(limits, exact.state).gap) <= WHOLE_ERROR * tolerance:
            steady, gap = exact._replace(steps=steady.steps + exact.steps, method=_EXACT), own
    is_bounded = gap <= WHOLE_ERROR * tolerance
    return steady._replace(error=max(steady.error, gap) if is_bounded else math.inf)


def _balanced(problem: Problem, tolerance: float, most: int) -> Steady:
    """A state that the drift Q' mu no longer moves."""
    balance = Balance(problem)
    if (first := balance.first_state()) is None:
        steady = Steady(balance, balance.blank_state(), Status.NON_FINITE_VALUE, 0, math.inf)
    else:
        steady = _follow(balance, first, tolerance, most)
    stalled = steady.state
    if (
        steady.status in (Status.STALLED, Status.NON_FINITE_VALUE)
        and 2 * len(stalled.u) + len(stalled.x) <= MOST_UNKNOWNS
    ):
        for start in (stalled, balance.blank_state()):
            if (found := solve_directly(balance, start)) and found[1] <= WHOLE_ERROR * tolerance:
                return Steady(
                    balance, found[0], Status.CONVERGED, steady.steps, found[1], "least squares"
                )
    return steady


def _follow(balance: Balance, state: State, tolerance: float, most: int) -> Steady:
    here, length = Linearised(balance, state), _FIRST
    least, longest, since = math.inf, length, 0
    for count in range(1, most + 1):
        there, mismatch = _step(here, length)
        if there is None or not mismatch < _REFUSED:
            length /= 4
        else:
            old, new, here = here.state, there.state, there
            of_u = float((new.u - old.u).abs().max())
            error = float(
                torch.cat([new.mu - old.mu, new.x - old.x, here.motion / here.fastest]).abs().max()
            )
            size = max(error, of_u / max(1, float(new.u.abs().max()) / LARGE_U))
            report("Steady state", size)
            if length == _LONGEST and size <= tolerance:
                status = Status.CONVERGED if balance.is_best(new) else Status.STALLED
                return Steady(balance, new, status, count, max(error, of_u, value_tolerance(new.u)))
            length = min(_LONGEST, length * min(_MOST_GROWTH, _AIM / (mismatch + _ROUNDING)))
        if (motion := float(here.motion.abs().sum())) < least / 2 or length > 2 * longest:
            least, longest, since = min(least, motion), max(longest, length), count
        if length < _SHORTEST or count - since > _PATIENCE:
            return Steady(balance, here.state, Status.STALLED, count, math.inf)
    return Steady(balance, here.state, Status.ITERATION_LIMIT, most, math.inf)


def _step(here: Linearised, length: float) -> tuple[Linearised | None, float]:
    """Where a step leads, and by what share of itself a second Newton step would correct it."""
    balance, d, duration = here.balance, len(here.state.u), length / here.fastest
    move_for = here.stepper(duration)
    move = move_for(here.motion, 0.0)
    size = float(move[d:].abs().sum())
    if size > _NEAR and torch.cosine_similarity(move[d:], here.motion, 0) < _BACKWARDS:
        return None, math.inf
    moved = here.state.moved(move)
    mu = balance.shares.kept(moved.mu.maximum(_KEPT * here.state.mu))
    if (state := balance.with_value(State(moved.u, mu, moved.x.clamp(0, 1)))) is None:
        return None, math.inf
    there = Linearised(balance, state)
    # That step is mostly shorter than its first guess, which is therefore enough if it is short.
    rest = move_for(there.motion - move[d:] / duration, _AIM * size / 10)[d:]
    return there, float(rest.abs().sum()) / (size + _ROUNDING)
