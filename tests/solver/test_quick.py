"""The flow and the score of a given u by the quick way, against closed forms and the solver."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mfgflow
from mfgflow import games
from mfgflow.games import Constant, Family, Game, Infection, Linear, Zero, stack
from mfgflow.solver import Accurate, quick
from mfgflow.solver.time.paths import selected
from support.hard_games import without_closed_form
from support.toll import Toll

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
ALONE_AND_IN_A_BATCH = pytest.mark.parametrize("count", [1, 100], ids=["alone", "in a batch"])


@pytest.fixture
def careful(monkeypatch):
    """The number of games in each call of the careful way."""
    calls, respond = [], quick.respond
    monkeypatch.setattr(
        quick, "respond", lambda x, *rest: calls.append(len(x)) or respond(x, *rest)
    )
    return calls


def posed(game, cost, eta, kappa=None, **constants):
    family = Family(game, cost, dict.fromkeys(constants))
    return family.problem(family.domain.parameters(eta, kappa, constants))


@torch.no_grad()
def respond(problem, value, score=True, guess=None):
    """`value` maps the positions of some games and times to u. `guess` is every mass."""

    def answers(chosen, t):
        own = torch.arange(len(problem))[chosen]
        u = value(own, t).expand(-1, len(own), t.shape[1])
        return u, None if guess is None else torch.full_like(u, guess)

    return quick.respond_quickly(problem, answers, 1e-6, score)


def times(game):
    return torch.linspace(0, game.T, 61, dtype=torch.float64)


def flow_by_scipy(problem, value, t, tolerance):
    """That of the first game."""

    def drift(now, mu):
        now, mu = torch.tensor([[now]], dtype=torch.float64), torch.tensor(mu)[:, None, None]
        return problem.at(now).drift(value(0, now), mu).flatten().numpy()

    return solve_ivp(drift, t[[0, -1]], problem.eta[0], t_eval=t, rtol=tolerance, atol=1e-10).y


def no_value(d):
    return lambda own, t: t.new_zeros(d, 1, 1)


@dataclass(kw_only=True)
class Ferry(Game):
    """Players cross at the rate 1 while the far bank is worth the fare. Waiting costs 1."""

    T: float = 4.0
    fare: Constant = 1.0
    states, jumps = ("near", "far"), (("near", "far"),)

    def best_control(self, u, mu):
        return stack((u[0] - u[1] > self.fare).double())

    def rates(self, control, mu):
        return control

    def cost(self, control, mu):
        return stack(1 + self.fare * control[0], 0.0)


def near_bank(value):
    return lambda own, t: stack(value(own, t), 0.0)


SOLVED = {
    "smooth": (games.Quadratic(), games.LinearCongestion(), {}),
    "kinks": (games.Epidemic(), Infection(), {}),
    "switches": (games.Cybersecurity(), Infection(), {}),
    "fast switches": (games.Cybersecurity(rho=30, T=3), Infection(), {}),
    "breaks": (games.Lockdown(), Infection(), {}),
    "breaks that vary": (games.Lockdown(), Infection(), {"vary": {"start": (5, 25)}}),
    "a discount": (games.Epidemic(discount_rate=0.2), Infection(), {}),
    "discounts that vary": (games.Epidemic(), Infection(), {"vary": {"discount_rate": (0, 0.5)}}),
    "an aggregate": (games.Charging(T=1), Linear(), {}),
    "a planner": (games.Epidemic(T=3), Infection(high=2), {"planner": True}),
    "no closed form": (without_closed_form(games.Epidemic(T=4)), Infection(), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_an_equilibrium_with_a_known_error_gets_its_flow_and_that_error(name, careful):
    """An error that all states share changes no control, so the flow is the equilibrium's, and the
    best response is its u. A fifth of the games are corners."""
    game, cost, options = SOLVED[name]
    family, rng, t = Family(game, cost, **options), np.random.default_rng(0), times(game)
    parameters = torch.cat([family.draw(rng, 40), family.corners(rng, 10)])
    true = Accurate(accuracy=1e-7).solve(family.problem(parameters))
    assert true.converged.all()
    errors = torch.logspace(-5, -3, 50, dtype=torch.float64)
    for count in (2, 50):

        def value(own, t):
            return selected(true.u, own).at(t) + errors[own, None] * (3 * t / game.T).cos()

        found = respond(family.problem(parameters[:count]), value)
        missed = (found.flow.at(t) - true.mu.at(t)[:, :count]).abs().amax((0, 2))
        assert (missed < (3e-6 if count == 2 else errors)).all()
        assert ((found.error_estimate / errors[:count]).log().abs() < math.log(2)).all()
        assert found.exploitability.abs().max() < 1e-7
    assert sum(careful) <= 2


@pytest.mark.slow
@ALONE_AND_IN_A_BATCH
@pytest.mark.parametrize("guess", [None, 1 / 3], ids=["from eta", "from a wrong guess"])
@pytest.mark.parametrize("infected", [1e-4, 1e-15, 0])
def test_a_tiny_outbreak_grows_among_large_ones(infected, guess, count):
    game, shares = games.Epidemic(T=70, infection_cost=0), np.linspace(0.2, 0.6, count)
    shares[0] = infected
    eta = np.stack([1 - shares, shares, 0 * shares], 1)
    flow = respond(posed(game, Zero(), eta), no_value(3), guess=guess).flow.at(times(game))

    def slopes(t, m):
        return [-m[0] * m[1], m[0] * m[1] - 0.3 * m[1], 0.3 * m[1]]

    exact = solve_ivp(slopes, (0, 70), eta[0], "DOP853", times(game), rtol=1e-12, atol=1e-30).y
    assert abs(flow[:, 0].numpy() - exact).max() < 3e-6 and (exact[2, -1] > 0.9) == (infected > 0)


@ALONE_AND_IN_A_BATCH
@pytest.mark.parametrize(("opens", "closes"), [(1.3, 1.37), (1.97, 2.04), (3.9, 3.9999)])
def test_a_short_interval_of_a_control_moves_its_mass(opens, closes, count, careful):
    """Only the first game has the interval."""
    value = near_bank(lambda own, t: 1 - (t - opens) * (t - closes) - 10 * own[:, None])
    problem, t = posed(Ferry(), Zero(), [[1, 0]] * count), times(Ferry())
    stayed = respond(problem, value, score=False).flow.at(t)[0]
    exact = (opens - t.clamp(opens, closes)).exp()
    assert (stayed[0] - exact).abs().max() < 2e-6 and ((stayed[1:] - 1).abs() < 1e-9).all()
    assert exact[-1] < 0.998 and not careful


@pytest.mark.parametrize("late", [1e-4, -1e-3, 0.02, 0.3])
def test_a_switch_at_the_wrong_time_costs_what_it_does_by_hand(late):
    """The best time to stop crossing is T - fare = 2. The value is that of this game, shifted in
    time, and a player pays 2 for each unit of time on the near bank until the stop, and then 1."""
    game = Ferry(T=3)

    def value(own, t):
        return torch.where(t < 2 + late, 2 - (t - 2 - late).exp(), 3 + late - t)

    found = respond(posed(game, Zero(), [1, 0]), near_bank(value))

    def paid(stop):
        return 2 * (1 - math.exp(-stop)) + (3 - stop) * math.exp(-stop)

    assert found.exploitability.item() == pytest.approx(paid(2 + late) - paid(2), rel=0.05)
    assert found.error_estimate.item() == pytest.approx(abs(late), rel=0.05)


def test_a_control_that_switches_too_often_takes_the_careful_way(careful):
    speeds = torch.tensor([1.0, 20.5, 2.0], dtype=torch.float64) * math.pi / 4
    value = near_bank(lambda own, t: 1 + (speeds[own, None] * t).sin())
    found = respond(posed(Ferry(), Zero(), [[1, 0]] * 3), value, score=False)
    crossing = torch.tensor([4, 4 * 10.5 / 20.5, 2], dtype=torch.float64)
    assert (found.flow.at(times(Ferry()))[0, :, -1] - (-crossing).exp()).abs().max() < 5e-6
    assert careful == [1]


@pytest.mark.parametrize("height", [0.2, 4.0], ids=["smooth", "with kinks"])
def test_a_plain_u_does_not_hide_a_rough_flow(height):
    """One polynomial holds this u, so the batch starts on a single element. The higher u takes the
    rates to their bounds."""
    game, eta = games.Quadratic(), [0.9, 0.1, 0.0]
    problem, t = posed(game, Zero(), [eta] * 100), times(game)

    def value(own, t):
        return height * stack(t, 1 - 2 * t, 0.0)

    def answers(chosen, t):
        return value(0, t).expand(-1, len(problem[chosen]), -1), None

    exact = flow_by_scipy(problem, value, t, 1e-9)
    with torch.no_grad():
        flow = quick.respond_quickly(problem, answers, 1e-6, score=False, exact=True).flow
    assert abs(flow.at(t)[:, 0].numpy() - exact).max() < 3e-6


def test_one_large_game_with_a_poor_u_is_not_refined_to_six_digits(careful):
    """Each of its many rates has kinks of its own, at the bounds of the control."""
    game, eta = games.build_graph(nodes=40, T=3), np.random.default_rng(0).dirichlet(np.ones(40))
    phases = torch.arange(40, dtype=torch.float64)[:, None, None] ** 2
    problem, t = posed(game, Zero(), eta), times(game)

    def value(own, t):
        return 3 * (t + phases).sin()

    exact = flow_by_scipy(problem, value, t, 1e-6)
    assert abs(respond(problem, value).flow.at(t)[:, 0].numpy() - exact).max() < 3e-4
    assert not careful


@ALONE_AND_IN_A_BATCH
def test_a_switch_that_the_flow_itself_causes_is_followed(count):
    class Crowded(Ferry):
        def best_control(self, u, mu, t):
            return stack((u[0] - u[1] > mu[1] + t).double())

        def cost(self, control, mu, t):
            return stack(control[0] * (mu[1] + t), 0.0)

    stops = torch.linspace(0.7, 1.9, count, dtype=torch.float64)
    value = near_bank(lambda own, t: (1 - (-stops).exp() + stops)[own, None])
    found = respond(posed(Crowded(), Zero(), [[1, 0]] * count), value, score=False)
    exact = (-times(Ferry()).minimum(stops[:, None])).exp()
    assert (found.flow.at(times(Ferry()))[0] - exact).abs().max() < (3e-6 if count == 1 else 3e-4)


@ALONE_AND_IN_A_BATCH
def test_a_short_cost_that_no_break_declares_shows_in_the_estimate(count):
    found = respond(posed(Toll(), Zero(), [[0.5, 0.5]] * count), no_value(2))
    assert (found.error_estimate - 50 * Toll.lasts).abs().max() < 1e-5


@dataclass(kw_only=True)
class Leak(Game):
    """Two states exchange their players fast, and a third slowly drains them."""

    T: float = 2.0
    fast: Constant = 1.0
    states, jumps = ("a", "b", "c"), (("a", "b"), ("b", "a"), ("b", "c"))
    continuous_control = True

    def best_control(self, u, mu):
        return 0 * mu[:1]

    def rates(self, control, mu):
        return stack(self.fast + control[0], self.fast, 0.05)

    def cost(self, control, mu):
        return 0 * mu


@pytest.mark.parametrize("others", [1.0, 1e5], ids=["among slow games", "among fast ones"])
def test_a_slow_error_does_not_hide_behind_fast_rates(others):
    game, rates = Leak(), [1e5] + [others] * 49

    def value(own, t):
        return 1e-3 * stack(1 - t / game.T, 1 - t / game.T, 0.0)

    found = respond(posed(game, Zero(), [1, 0, 0], fast=rates), value)
    for place in (0, 1):
        fast = rates[place]
        generator = np.array([[-fast, fast, 0], [fast, -fast - 0.05, 0.05], [0, 0, 0]])
        final = found.flow.at(times(game))[:, place, -1].numpy()
        assert abs(final - expm(game.T * generator)[0]).max() < 3e-4
    assert ((found.error_estimate / 1e-3 - 1).abs() < 0.3).all()


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("game", "options"),
    [
        (games.Epidemic(), {}),
        (games.Cybersecurity(T=4), {"target": "u_and_mu"}),
        (games.Cybersecurity(T=1), {"target": "master_field", "data": {"start_times": 9}}),
    ],
    ids=["u", "u_and_mu", "master_field"],
)
def test_a_prediction_is_the_same_in_a_batch_alone_and_with_a_gradient(game, options):
    data = {"n_test": 2, "n_corners": 1, "check_uniqueness": False}
    options = options | {"data": data | options.get("data", {}), "enable_progress_bar": False}
    operator = mfgflow.train(game, Infection(), n_samples=300, max_epochs=12, **options).operator
    asked = operator.domain.arguments(operator.family.draw(np.random.default_rng(5), 80))
    batch = operator.predict(**asked, exploitability=True)
    true = mfgflow.solve(game, Infection(), **asked)
    ratios = batch.error_estimate / (batch.u - true.u).abs().amax((1, 2))
    assert (ratios.log().abs() < math.log(4)).double().mean() > 0.95
    assert (operator.predict(**asked).mu - batch.mu).abs().max() < 1e-12
    for place in range(3):
        eta, kappa = asked["eta"][place], asked["kappa"][place]
        alone = operator.predict(eta, kappa, exploitability=True)
        tracked = operator.predict(eta, kappa.clone().requires_grad_(), exploitability=True)
        allowed = (alone.error_estimate / 2).clamp(3e-6, 3e-4)
        assert (alone.mu[0] - batch.mu[place]).abs().max() < allowed
        assert (alone.mu - tracked.mu).abs().max() < 1e-5 and tracked.mu.requires_grad
        assert batch.error_estimate[place] == pytest.approx(alone.error_estimate.item(), rel=0.3)
