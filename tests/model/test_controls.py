"""Finite actions, and bounds for each control."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from mfgflow import Actions, Game, InputError, check_game, solve, stack, stationary
from mfgflow.games import SIS, BeachBar, Epidemic, Linear, Zero
from support import scipy_bvp


class Either(SIS):
    actions = Actions(0, 1)


class Three(SIS):
    actions = Actions(1, 0, 0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_two_actions_are_the_mixed_sis():
    box, few = (solve(x(), Zero(), [0.4, 0.6], control=True, rates=True) for x in (SIS, Either))
    assert few.mixed and (few.mu - box.mu).abs().max() < 1e-6
    assert (few.control[..., :1] - box.control).abs().max() < 1e-4
    assert (few.rates - box.rates).abs().max() < 1e-4


@pytest.mark.slow
def test_three_actions_mix_as_their_closed_form_says():
    """Players mix 0 and 1/2, which is the SIS whose price is the slope of the cost between them."""
    game = Three(smooth=0.3)
    k = game.k + game.smooth / 4
    infected = k * game.gamma / (game.beta * (1 - k))
    distance = 1 - game.gamma / (game.beta * (1 - infected))
    flow = solve(game, Zero(), [0.4, 0.6], times=[15.0], control=True)
    steady = stationary(game, start=[0.4, 0.6], control=True)
    for found in (flow, steady):
        assert found.mixed and found.mu[0, 0, 1].item() == pytest.approx(infected, abs=1e-4)
        assert found.control[0, 0, 0].item() == pytest.approx(distance, abs=1e-3)
    assert flow.exploitability < 1e-6


@pytest.mark.slow
def test_two_controls_a_state_on_many_states():
    class Steps(BeachBar):
        actions = Actions(0, 1)

    box, few = (solve(x(n=16, T=0.7), Zero(), np.full(16, 1 / 16)) for x in (BeachBar, Steps))
    assert (few.mu - box.mu).abs().max() < 1e-5 and (few.u - box.u).abs().max() < 1e-5


@dataclass
class Gears(Game):
    """The action only picks from tables, and the two controls of a state are coupled."""

    fee: float = 0.3

    states, jumps = ("here", "there"), (("here", "there"),)
    controls, actions = 2, Actions(0, 1, 2)

    def rates(self, control, mu):
        return stack(mu.new_tensor([0, 1, 1.5])[control[0].long()] * (control[1] == 2))

    def cost(self, control, mu):
        return stack(1 + self.fee * control[0] ** 2, 0.0)


def test_actions_need_no_derivative_and_their_switch_has_one():
    """Until u = fee nobody moves, and then u' = 1 + fee - u, which stays below the next gear."""
    fee = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    results = solve(Gears(), Zero(), [1, 0], constants={"fee": fee}, times=2, control=True)
    assert results.u[0, 0, 0].item() == pytest.approx(1.3 - np.exp(-0.7))
    assert results.control[0].tolist() == [[1, 2], [0, 0]]
    results.mu[0, -1, 0].backward()
    assert fee.grad == pytest.approx(np.exp(-0.7), rel=1e-4)


def test_actions_override_a_promise_of_continuity():
    class Rules(Epidemic):
        actions = Actions(0.5, 1)

    results = solve(Rules(infection_cost=3), Zero(), [0.9, 0.1, 0], control=True)
    assert results.control[0, :, 0].min() < 0.99 and results.exploitability < 1e-6


@dataclass
class Ring(Game):
    states = ("a", "b", "c")
    jumps = (("a", "b"), ("b", "c"), ("c", "a"))
    control_bounds = ((0, 0.4, 0.2), (0.3, float("inf"), 0.2))

    def rates(self, control, mu):
        return control

    def cost(self, control, mu):
        return control**2 / 2 + mu


@pytest.mark.filterwarnings("error")
def test_bounds_for_each_control_against_scipy():
    low, high = np.array(Ring.control_bounds)[..., None]

    def slopes(u, mu):
        gain = np.roll(u, -1, 0) - u
        a = np.clip(-gain, low, high)
        return -(a**2 / 2 + mu + a * gain), np.roll(a * mu, 1, 0) - a * mu

    eta, kappa = np.array([0.8, 0.2, 0]), np.array([1, 0.7, 0])
    results = solve(Ring(), Linear(), eta, kappa)
    u, mu = scipy_bvp.equilibrium(slopes, lambda _: kappa, eta, 1, 1e-7)(results.t.numpy())
    assert (
        abs(results.u[0].numpy() - u).max() < 1e-6 and abs(results.mu[0].numpy() - mu).max() < 1e-6
    )


def test_bounds_for_each_control_under_a_fee():
    class Fee(Ring):
        control_bounds = (0, (0.3, 2, 1))

        def cost(self, control, mu):
            return control**2 / 2 + 0.01 * (control > 0)

    control = solve(Fee(T=0.1), Linear(), [1, 0, 0], [9, 5, 0], control=True).control
    assert (control - torch.tensor([0.3, 2, 0])).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"control_bounds": ((0, 0), (1, 1, 1))}, "one of each for each control"),
        ({"control_bounds": ((0, 2, 0), 1)}, "two tuples"),
        ({"control_bounds": ((0, 0), 1)}, "shape"),
        ({"control_bounds": (0, 1), "actions": Actions(0, 1)}, "both actions and"),
        ({"actions": Actions(0, 1), "rates": lambda _, a, mu: a.roll(1, 0)}, "several states"),
        ({"best_control": lambda _, u, mu: 0.35 + 0 * u}, "leaves control_bounds"),
    ],
)
def test_wrong_controls_are_refused(members, cause):
    with pytest.raises(InputError, match=cause):
        check_game(type("Wrong", (Ring,), members)())
