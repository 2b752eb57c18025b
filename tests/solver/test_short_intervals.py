"""Intervals of a bang-bang control that lie between an edge of the mesh and its nearest node."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mfgflow
from mfgflow import games
from mfgflow.games import Family, Game, Infection, Zero, stack
from mfgflow.solver.quick import respond_quickly
from mfgflow.solver.response import respond

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")


def posed(game, cost, eta, kappa=None):
    family = Family(game, cost)
    return family.problem(family.domain.parameters(eta, kappa, None))


def carefully(game, cost, eta, kappa, value):
    flow = respond(posed(game, cost, eta, kappa), value, 1e-6, score=False).flow
    return flow.at(torch.tensor([game.T]))[:, 0, 0]


@torch.no_grad()
def quickly(game, cost, eta, kappa, value):
    problem = posed(game, cost, eta, kappa)
    flow = respond_quickly(problem, lambda _, t: (value(t), None), 1e-6, score=False).flow
    return flow.at(torch.tensor([game.T]))[:, 0, 0]


def by_the_solver(game, cost, eta, kappa, value):
    return mfgflow.solve(game, cost, eta, kappa).mu[0, -1]


EACH_WAY = pytest.mark.parametrize("final_mu", [carefully, quickly, by_the_solver])


@dataclass(kw_only=True)
class Offer(Game):
    """Both states cost the same. Leaving pays from `opens` to `closes`, by too little to show
    in u. A season can shut the way on one side of a break."""

    T: float = 4.0
    opens: float
    closes: float
    season: tuple[float, float] = (-1.0, 5.0)
    states, jumps = ("here", "gone"), (("here", "gone"),)

    @property
    def breaks(self):
        return [t for t in self.season if 0 < t < self.T]

    def best_control(self, u, mu, t):
        return stack((u[0] - u[1] > self.fare(t)).double())

    def rates(self, control, mu):
        return control

    def cost(self, control, mu, t):
        return stack(1 + control[0] * self.fare(t), 1.0)

    def fare(self, t):
        is_in_season = (t > self.season[0]) & (t < self.season[1])
        return torch.where(is_in_season, 1e-3 * (t - self.opens) * (t - self.closes), 1)


@EACH_WAY
@pytest.mark.parametrize(
    ("opens", "closes", "season"),
    [
        (-1, 0.003, (-1, 5)),
        (0, 0.004, (-1, 5)),
        (1e-4, 0.004, (-1, 5)),
        (3.996, 4, (-1, 5)),
        (3.996, 3.9999, (-1, 5)),
        (0, 1.304, (1.3, 5)),
        (1.3001, 1.304, (1.3, 5)),
        (1.299, 5, (-1, 1.3)),
        (1.296, 1.2999, (-1, 1.3)),
    ],
)
def test_an_interval_at_an_end_or_a_break_moves_its_mass(opens, closes, season, final_mu):
    game = Offer(opens=opens, closes=closes, season=season)
    lasts = min(closes, season[1], game.T) - max(opens, season[0], 0)
    stayed = final_mu(game, Zero(), [1, 0], None, lambda t: 0 * t.expand(2, 1, -1))[0]
    assert lasts > 5e-4 and abs(stayed - math.exp(-lasts)) < 3e-6


@pytest.mark.parametrize("lasts", [2e-4, 4e-3])
def test_a_short_interval_has_its_gradient(lasts):
    """The fare is a parabola that touches zero just before T. The players leave while it is below
    what they take leaving to be worth, which lasts as long as the square root of that."""
    middle, worth = 4 - 0.6 * lasts, torch.tensor(lasts**2 / 4e3, dtype=torch.float64)
    game = Offer(opens=middle, closes=middle)

    def value(t):
        return stack(worth + 0 * t, 0.0)

    worth.requires_grad_()
    stayed = carefully(game, Zero(), [1, 0], None, value)[0]
    assert stayed.item() == pytest.approx(math.exp(-lasts), abs=3e-6)
    (slope,) = torch.autograd.grad(stayed, worth)
    assert slope.item() == pytest.approx(-math.exp(-lasts) * lasts / 2 / worth.item(), rel=0.02)


def without_contagion(kappa, lean):
    """Cybersecurity in which only the hacker infects, so that u does not depend on mu. Returns the
    game, its u as a function of time, and mu(T) if the players take the value of DI to be higher by
    `lean`. SciPy finds the switches as events, and between those the rates are constant."""
    game = games.Cybersecurity(beta_UU=0, beta_UD=0, beta_DU=0, beta_DD=0)
    costs, shift = np.array([0.3, 0.8, 0, 0.5]), np.array([0, lean, 0, 0])

    def generator(u):
        rates = game.rho * np.roll(np.eye(4), 2, 1) * (np.roll(u, 2) < u)[:, None]
        rates[[0, 2, 1, 3], [1, 3, 0, 2]] = 0.24, 0.18, 0.5, 0.4
        return rates - np.diag(rates.sum(1))

    found = solve_ivp(
        lambda t, u: -costs - generator(u) @ u,
        (game.T, 0),
        [0, kappa, 0, kappa],
        "DOP853",
        dense_output=True,
        events=[lambda t, u: u[0] - u[2], lambda t, u: u[1] + lean - u[3]],
        rtol=1e-12,
        atol=1e-13,
        max_step=1e-2,
    )
    edges, mu = np.unique(np.r_[0, game.T, *found.t_events]), np.full(4, 0.25)
    for start, end in zip(edges, edges[1:], strict=False):
        mu = mu @ expm((end - start) * generator(found.sol((start + end) / 2) + shift))

    def value(t):
        return torch.from_numpy(found.sol(t.detach().flatten().numpy()) + shift[:, None])[:, None]

    return game, value, mu


@pytest.mark.slow
@EACH_WAY
def test_defending_pays_for_a_moment_before_the_end(final_mu):
    """From kappa = 3 on it does, and the two infected states tie at T. A network's u breaks that
    tie by a small error, which may close the interval just before T."""
    kappa = 3.016
    game, value, exact = without_contagion(kappa, 0 if final_mu is by_the_solver else 1e-7)
    assert abs(exact - without_contagion(2.99, 0)[2]).max() > 1e-3
    assert abs(final_mu(game, Infection(), [0.25] * 4, [kappa], value).numpy() - exact).max() < 3e-6
