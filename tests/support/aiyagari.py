"""The steady state of `Savings` by the usual method: implicit upwind steps for the value at given
prices, a linear solve for the distribution, and Brent's method on the capital. It shares no code
with mfgflow, and maximises the utility -1 / c, as economists do."""

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve


def steady_state(game):
    """u and mu, each (2 n,)."""
    n, rho, A = game.n, game.discount_rate, game.productivity
    w, h = np.linspace(0, 30, n, retstep=True)
    skill, one = np.array([[2 / 3], [4 / 3]]), sparse.eye(2 * n)
    switching = game.switch * (sparse.eye(2 * n, k=n) + sparse.eye(2 * n, k=-n) - one)
    value = mu = None

    def excess(capital):
        nonlocal value, mu
        income = 2 / 3 * A * capital ** (1 / 3) * skill + (A * capital ** (-2 / 3) / 3 - 0.05) * w
        value = -1 / (rho * (income[:, :1] + rho * w)) if value is None else value
        for _ in range(100):
            consumed = np.maximum(np.diff(value) / h, 1e-8) ** -0.5
            up = np.pad(np.maximum(income[:, :-1] - consumed, 0), ((0, 0), (0, 1)))
            down = np.pad(np.maximum(consumed - income[:, 1:], 0), ((0, 0), (1, 0))) * (up == 0)
            utility, up, down = -1 / (income - up + down), up.ravel() / h, down.ravel() / h
            generator = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1]) + switching
            matrix = ((rho + 1e-3) * one - generator).tocsc()
            old, value = value, spsolve(matrix, (utility + 1e-3 * value).ravel()).reshape(2, n)
            if abs(value - old).max() < 1e-8:
                break
        balance = sparse.vstack([one.tocsr()[:1], generator.T.tocsr()[1:]]).tocsc()
        mu = spsolve(balance, np.eye(1, 2 * n)[0])
        mu /= mu.sum()
        return mu @ np.tile(w, 2) - capital

    least = (A / (3 * (rho + 0.05))) ** 1.5  # There the interest equals the discount rate.
    excess(brentq(excess, 1.001 * least, 1.5 * least, xtol=1e-9))
    return -value.ravel(), mu
