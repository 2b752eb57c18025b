"""Gradients of games that have an infinite slope at the mass of a state that stays empty."""

import math

import pytest
import torch

import mfgflow
from mfgflow import InputError
from mfgflow.games import Epidemic, Family, TerminalCost, Zero
from mfgflow.solver import Accurate
from mfgflow.solver.response import respond
from support.triangle import Derived, Triangle, difference, tensor, with_congestion

pytestmark = pytest.mark.filterwarnings("ignore:The mass in state")
slow = pytest.mark.slow


class Closed(Triangle):
    """Nobody can enter the last state."""

    def best_control(self, u, mu):
        return self.rates(super().best_control(u, mu), mu)

    def rates(self, control, mu):
        return control * mu.new_tensor([1, 0, 1])[:, None, None]


class DerivedClosed(Closed):
    best_control = Derived.best_control


def avoided(function, base=Closed):
    return with_congestion(function, base)


class RootAtTheEnd(TerminalCost):
    def __call__(self, game, kappa, mu):
        return kappa * mu.sqrt()


class Leaking(Triangle):
    def rates(self, control, mu):
        return control + self.k

    def cost(self, control, mu):
        return control**2 / 2 + mu.sqrt() + mu.new_tensor([0, 3, 3])[:, None, None]


@pytest.mark.parametrize(
    ("game", "options"),
    [
        (avoided(torch.sqrt), {}),
        (avoided(lambda mu: (mu * mu.roll(1, 0)).sqrt()), {}),
        (avoided(torch.log), {}),
        (avoided(lambda mu: mu**0.1), {}),
        pytest.param(avoided(torch.sqrt, DerivedClosed), {}, marks=slow),
        pytest.param(avoided(torch.sqrt), {"planner": True}, marks=slow),
    ],
)
def test_the_gradient_is_given_where_no_mass_can_enter(game, options):
    def loss(k):
        query = game, RootAtTheEnd(), [0.8, 0.2, 0], [1, 1, 10]
        results = mfgflow.solve(*query, constants={"k": k}, control=True, **options)
        assert not results.mu[..., 2].any()
        return results.u[0, 0].sum() + results.social_cost[0] + results.control[0, 20, 0]

    (gradient,) = torch.autograd.grad(loss(k := tensor(1.0)), k)
    assert gradient.item() == pytest.approx(difference(loss, 1.0), rel=1e-4)


@pytest.mark.parametrize(
    ("game", "cost", "kappa"),
    [
        (avoided(torch.sqrt), Zero(), None),
        (avoided(torch.log), Zero(), None),
        (avoided(torch.square), RootAtTheEnd(), [1, 1, 1]),
    ],
)
def test_the_gradient_in_an_empty_initial_mass_is_refused(game, cost, kappa):
    results = mfgflow.solve(game, cost, tensor([0.8, 0.2, 0]), kappa)
    with pytest.raises(InputError, match="infinite slope in an empty state"):
        results.u.sum().backward()


def test_a_constant_that_opens_the_way_into_an_empty_state_is_refused():
    results = mfgflow.solve(Leaking(), Zero(), [1, 0, 0], constants={"k": tensor(0.0)})
    with pytest.raises(InputError, match="infinite slope in an empty state"):
        results.u.sum().backward()


@pytest.mark.parametrize(
    "function",
    [lambda mu: mu + mu * mu.sqrt() / 100, lambda mu: mu + mu[:1].log() / 10],
    ids=["zero times infinity", "under the floor of another mass"],
)
def test_a_finite_slope_in_an_empty_state_is_kept(function):
    def value(mass):
        eta = torch.stack([0.8 - mass, 0.2 + 0 * mass, mass])
        solver = Accurate(accuracy=1e-8, tolerance=1e-10)
        return mfgflow.solve(avoided(function), Zero(), eta, solver=solver).u[0, 0, 2]

    (gradient,) = torch.autograd.grad(value(mass := tensor(0.0)), mass)
    assert gradient.item() == pytest.approx(difference(value, tensor(1e-4), 1e-4), rel=2e-3)


@pytest.mark.parametrize("susceptible", [1.0, 0.7])
def test_a_predicted_flow_at_rest_has_the_gradient_of_a_small_outbreak(susceptible):
    """Without a case nobody takes care, and a first case grows at the rate beta S - gamma."""
    game = Epidemic()
    eta = torch.tensor([susceptible, 0, 1 - susceptible], dtype=torch.float64, requires_grad=True)
    family = Family(game, Zero())
    problem = family.problem(family.domain.parameters(eta, None, None))
    flow = respond(problem, lambda t: t.new_zeros(3, 1, t.shape[1]), 1e-7, score=False).flow
    flow.at(torch.tensor([game.T]))[1].sum().backward()
    growth = game.infection_rate * susceptible - game.recovery_rate
    assert eta.grad[1].item() == pytest.approx(math.exp(growth * game.T), rel=1e-5)
