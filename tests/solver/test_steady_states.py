import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import ConvergenceError, Game, InputError, MfgflowWarning, Population, stationary
from mfgflow.games import SIS, BeachBar, Crowd, Epidemic, Linear, Lockdown, Savings, Zero
from mfgflow.solver import Accurate
from support import aiyagari
from support.reference import QUESTIONS, gap


@dataclass
class Queue(Game):
    """Nobody has a choice, so the steady state is geometric."""

    arrivals: float = 1.0

    states = tuple("01234")
    jumps = (*zip("0123", "1234", strict=True), *zip("1234", "0123", strict=True))

    def best_control(self, u, mu):
        return 0 * u

    def rates(self, control, mu):
        return torch.cat([self.arrivals + 0 * mu[1:], 2 + 0 * mu[1:]])

    def cost(self, control, mu):
        return torch.arange(5).to(mu)[:, None, None] + 0 * mu


@pytest.mark.filterwarnings("error")
def test_the_reference_cases():
    assert gap(stationary(Savings(n=500)), QUESTIONS["savings"], "u", "mu") < 1e-6
    crowd = stationary(Crowd(n=100))
    assert gap(crowd, QUESTIONS["crowd_ergodic"], "u", "mu", "ergodic_cost") < 1e-6
    assert crowd.u.shape == (1, 1, 100) and crowd.social_cost == crowd.ergodic_cost


@pytest.mark.parametrize(
    "constants", [{"switch": 0.5}, {"discount_rate": 0.03, "productivity": 0.8}]
)
def test_other_economies_against_the_usual_method(constants):
    found = stationary(game := Savings(n=150, **constants))
    u, mu = aiyagari.steady_state(game)
    assert abs(found.u.numpy() - u).max() < 1e-6 and abs(found.mu.numpy() - mu).max() < 1e-6
    assert found.ergodic_cost is None
    assert found.social_cost.item() == pytest.approx(mu @ u)


def test_a_batch_of_both_kinds_against_its_closed_form():
    found = stationary(Queue(), constants={"arrivals": [1, 3], "discount_rate": [0, 0.5]})
    mu = np.array([[0.5], [1.5]]) ** np.arange(5)
    mu /= mu.sum(1, keepdims=True)
    cost = mu @ np.arange(5)
    assert abs(found.mu[:, 0].numpy() - mu).max() < 1e-9
    assert found.social_cost.tolist() == pytest.approx([cost[0], cost[1] / 0.5])
    assert found.ergodic_cost[1].isnan() and abs((found.u * found.mu)[0].sum()) < 1e-9


def test_a_mixed_steady_state_against_its_closed_form():
    game = SIS()
    found = stationary(game, start=[0.5, 0.5], control=True)
    infected = game.k * game.gamma / (game.beta * (1 - game.k))
    assert found.mixed and found.mu[0, 0, 1].item() == pytest.approx(infected)
    assert found.control.item() == pytest.approx(1 - game.gamma / (game.beta * (1 - infected)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "game", [Crowd(nu=0.005, discount_rate=1), BeachBar(n=20, smooth=0.5, discount_rate=1)]
)
@pytest.mark.parametrize("planner", [False, True])
def test_a_transition_from_a_steady_state_to_itself_stays_there(game, planner):
    found = stationary(game, planner=planner)
    flow = mfgflow.solve(game, Linear(), found, found, planner=planner, start=found)
    assert (flow.mu - found.mu).abs().max() < 1e-5 and (flow.u - found.u).abs().max() < 1e-4


def test_a_planner_of_a_linear_congestion_plays_twice_that():
    plan, twice = stationary(Crowd(n=30), planner=True), stationary(Crowd(n=30, congestion=2))
    assert (plan.mu - twice.mu).abs().max() < 1e-7
    assert plan.ergodic_cost < stationary(Crowd(n=30)).ergodic_cost - 0.01


@dataclass
class Islands(Game):
    states = ("a", "b", "c", "d")
    jumps = (("a", "b"), ("b", "a"), ("c", "d"), ("d", "c"))
    control_bounds = (0.5, 2.0)

    def rates(self, control, mu):
        return control

    def cost(self, control, mu):
        return control**2 + mu.new_tensor([0, 1, 5, 5])[:, None, None]


class Peoples(Islands):
    populations = Population("west", 0.25, ("a", "b")), Population("east", 0.75, ("c", "d"))


@pytest.mark.filterwarnings("error")
def test_each_population_has_its_own_cost():
    found = stationary(Peoples())
    assert found.mu[0, 0].tolist() == pytest.approx([0.125, 0.125, 0.375, 0.375])
    assert found.ergodic_cost.item() == pytest.approx(0.25 + 0.25 * 0.5 + 0.75 * 5)
    assert found.u[0, 0].tolist() == pytest.approx([-0.5, 0.5, 0, 0], abs=1e-8)


@pytest.mark.slow
def test_a_steady_state_that_is_not_unique_warns():
    with pytest.warns(MfgflowWarning, match="nobody leaves"):
        stationary(Islands(discount_rate=0.1))
    with pytest.warns(MfgflowWarning, match="nobody leaves"):
        stationary(Epidemic(discount_rate=0.1))
    with pytest.warns(MfgflowWarning, match="from another start"):
        stationary(Crowd(n=10, congestion=-1, potential=[0] * 10))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The steady state")
def test_an_ergodic_game_in_which_all_movement_stops():
    class Commute(Game):
        states, jumps = ("road", "train"), (("road", "train"), ("train", "road"))
        control_bounds = (0.0, 2.0)

        def rates(self, control, mu):
            return control

        def cost(self, control, mu):
            return control**2 / 2 + mfgflow.stack(2 * mu[0], 0.8)

    found = stationary(Commute())
    assert found.mu[0, 0].tolist() == pytest.approx([0.4, 0.6]) and found.u.abs().max() < 1e-8


def test_a_planners_end_under_selfish_players_warns():
    with pytest.warns(MfgflowWarning, match="marginal social cost"):
        mfgflow.solve(Queue(), Linear(), [0.2] * 5, stationary(Queue(), planner=True))


def test_what_has_no_steady_state_is_refused():
    with pytest.raises(ConvergenceError, match="populations"):
        stationary(Islands())
    with pytest.raises(InputError, match="depends on time"):
        stationary(Lockdown())
    with pytest.raises(InputError, match="only tolerance"):
        stationary(Queue(), solver=Accurate(damping=0.5))
    with pytest.raises(InputError, match="no gradient"):
        stationary(Queue(), constants={"arrivals": torch.ones(1, requires_grad=True)})
    steady = stationary(Queue())
    with pytest.raises(InputError, match="terminal_cost=linear"):
        mfgflow.solve(Queue(), Zero(), steady, steady)
    with pytest.raises(InputError, match="results of stationary"):
        mfgflow.solve(Queue(), Zero(), mfgflow.solve(Queue(), Zero(), steady))


def test_results_that_are_built_as_steady_can_start_a_transition():
    found = mfgflow.stationary(game := SIS(smooth=0.5, T=2))
    built = mfgflow.Results(found.t, found.states, found.u, found.mu, steady=True)
    assert type(built) is type(found) is type(pickle.loads(pickle.dumps(found)))
    assert mfgflow.solve(game, Zero(), built).mu[:, 0].allclose(found.mu[:, 0])
