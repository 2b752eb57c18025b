"""A steady state of a small game by least squares, in u and mu at once.

It is the last resort. Continuation needs a u that depends smoothly on the population, which fails
where all movement stops in an ergodic game. It also needs the population's own motion to lead
somewhere, which fails where that goes round in circles. The equations of u and mu together are
regular in both cases.
"""

import numpy as np
import torch

from mfgflow.solver.steady.balance import Balance, State, value_tolerance

MOST_UNKNOWNS = 200
_MOST_STEPS = 60
_SOLVED = 1e-11
"""The residual must fall to this share of the costs and the rates."""


def solve_directly(balance: Balance, start: State) -> tuple[State, float] | None:
    """The steady state near a start and an estimate of its error, if there is one."""
    from scipy.optimize import least_squares

    shares = balance.shares

    def state_at(move: np.ndarray) -> State:
        moved = start.moved(torch.from_numpy(move))
        return State(moved.u, shares.kept(moved.mu.clamp_min(0)), moved.x.clamp(0, 1))

    def residual(move: np.ndarray) -> np.ndarray:
        state, free = state_at(move), start.moved(torch.from_numpy(move))
        reading = balance.read(state)
        drift = balance.jumps.net_inflow(reading.rates, state.mu)
        level = shares.totals(state.mu * state.u) * (not balance.discount)
        rows = (
            reading.value,
            drift,
            reading.control_move,
            level,
            free.mu - state.mu,
            free.x - state.x,
        )
        return torch.cat(rows).numpy()

    move = np.zeros(2 * len(start.u) + len(start.x))
    if not np.isfinite(residual(move)).all():
        return None
    limits = {"ftol": None, "gtol": None, "xtol": 1e-15, "max_nfev": _MOST_STEPS}
    with np.errstate(all="ignore"):
        found = least_squares(residual, move, method="dogbox", **limits)
    state = state_at(found.x)
    size = max(1.0, balance.fastest(balance.read(state).rates)) * max(
        1.0, float(state.u.abs().max())
    )
    if not (abs(found.fun).max() <= _SOLVED * size and balance.is_best(state)):
        return None
    step = np.linalg.lstsq(found.jac, found.fun, rcond=1e-9)[0]
    return state, max(float(abs(step).max()), value_tolerance(state.u))
