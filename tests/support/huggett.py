"""Huggett's economy of docs/steady_states.md by the usual method: implicit upwind steps for the
value at a given interest, a linear solve for the distribution, and Brent's method on the interest.
It shares no code with mfgflow, and maximises the utility -1 / c, as economists do."""

import numpy as np
from scipy.linalg import null_space, solve
from scipy.optimize import brentq

POINTS, DISCOUNT, SWITCH = 61, 0.05, 0.5
WEALTH, SPACING = np.linspace(-1, 5, POINTS, retstep=True)
WAGES = np.array([[0.5], [1.0]])


def households(interest):
    """u and mu at this interest, each (2 * POINTS,)."""
    income, one = WAGES + interest * WEALTH, np.eye(2 * POINTS)
    switching = SWITCH * (np.roll(one, POINTS, 1) - one)
    value = -1 / (DISCOUNT * (WAGES + DISCOUNT * WEALTH))
    for _ in range(200):
        consumed = np.maximum(np.diff(value) / SPACING, 1e-8) ** -0.5
        up = np.pad(np.maximum(income[:, :-1] - consumed, 0), ((0, 0), (0, 1)))
        down = np.pad(np.maximum(consumed - income[:, 1:], 0), ((0, 0), (1, 0))) * (up == 0)
        utility, up, down = -1 / (income - up + down), up.ravel(), down.ravel()
        moves = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
        generator = moves / SPACING + switching
        matrix, right = (DISCOUNT + 0.01) * one - generator, (utility + 0.01 * value).ravel()
        old, value = value, solve(matrix, right).reshape(2, POINTS)
        if abs(value - old).max() < 1e-10:
            (mu,) = null_space(generator.T).T
            return -value.ravel(), mu / mu.sum()
    raise AssertionError(f"The value did not converge at the interest {interest}.")


def steady_state():
    """The interest at which the mean wealth is zero, with its u and mu."""
    interest = brentq(lambda i: households(i)[1] @ np.tile(WEALTH, 2), 0, 0.04, xtol=1e-12)
    return interest, *households(interest)
