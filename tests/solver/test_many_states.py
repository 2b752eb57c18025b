"""Stiff and strongly coupled games with more states than a dense solve can take."""

import numpy as np
import pytest
import scipy.linalg
import torch

import mfgflow
from mfgflow.games import BeachBar, Crowd, Family, Graph, Linear, Zero
from mfgflow.solver import Accurate
from mfgflow.solver.response import respond
from support import crowd, linear_games
from support.crowd import CROWDS, bump

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")


@pytest.mark.parametrize(
    "name", [x if x == "crowd_50" else pytest.param(x, marks=pytest.mark.slow) for x in CROWDS]
)
def test_reference_crowds(name):
    case = CROWDS[name]
    results = mfgflow.solve(*crowd.arguments(case), times=case["t"])
    assert crowd.largest_error(results, case) < 5e-6 and abs(results.exploitability) < 1e-10


def test_a_crowd_without_congestion_against_the_heat_equation():
    """With no potential either, nobody makes an effort, and the crowd only diffuses."""
    game = Crowd(n=120, potential=[0] * 120, congestion=0)
    ring = np.roll(np.eye(120), 1, 0) + np.roll(np.eye(120), -1, 0) - 2 * np.eye(120)
    results = mfgflow.solve(game, Zero(), np.eye(120)[0], times=[1e-4, 0.01, 1.0])
    for t, found in zip(results.t.tolist(), results.mu[0], strict=True):
        assert abs(found.numpy() - scipy.linalg.expm(t * 720 * ring)[0]).max() < 1e-6


@pytest.mark.slow
def test_a_batch_starts_from_solved_neighbours_and_agrees_with_its_games_alone():
    game, values = Crowd(n=160), {"congestion": [3, 3.2], "discount_rate": [0.5, 0.6]}
    batch = mfgflow.solve(game, Zero(), bump(game), constants=values)
    alone = mfgflow.solve(Crowd(n=160, congestion=3.2, discount_rate=0.6), Zero(), bump(game))
    assert (batch.u[1] - alone.u[0]).abs().max() < 2e-6
    assert batch.iterations[1] <= alone.iterations - 2


@pytest.mark.slow
def test_picard_iteration_alone_takes_stiff_rates_too():
    game = Crowd(n=160, congestion=0.1, discount_rate=0.5)
    found, true = (
        mfgflow.solve(game, Zero(), bump(game), solver=Accurate(update=rule))
        for rule in ("constant", "auto")
    )
    assert (found.u - true.u).abs().max() < 2e-6 and (found.mu - true.mu).abs().max() < 2e-6


def test_rates_that_span_five_orders_of_magnitude_against_the_matrix_exponential():
    rng = np.random.default_rng(0)
    pairs = [(x, (x + step) % 60) for x in range(60) for step in (1, 7, -1)]
    rates = 10 ** rng.uniform(0, 5, len(pairs))
    edges = [(*pair, rate) for pair, rate in zip(pairs, rates, strict=True)]
    # So dear an effort leaves each rate at its base, to within 1e-9.
    with pytest.warns(mfgflow.MfgflowWarning, match="The fastest edge allows"):
        game = Graph(edges=edges, directed=True, weights="rate", congestion=0, b=1e9)
    generator = np.zeros((60, 60))
    generator[tuple(np.transpose(pairs))] = rates
    generator -= np.diag(generator.sum(1))
    kappa = rng.random(60)
    results = mfgflow.solve(game, Linear(), np.eye(60)[0], kappa, times=[1e-5, 1e-3, 0.999])
    for t, u, mu in zip(results.t.tolist(), results.u[0], results.mu[0], strict=True):
        assert abs(mu.numpy() - scipy.linalg.expm(t * generator)[0]).max() < 1e-6
        assert abs(u.numpy() - scipy.linalg.expm((1 - t) * generator) @ kappa).max() < 1e-6


def test_mass_from_one_state_reaches_the_far_end_of_a_stiff_chain_in_a_few_steps():
    """Every tenth link is slow, so that little arrives. The state before the chain stays empty."""
    links = np.where(np.arange(79) % 10 == 9, 3, 1e4)
    generator = np.pad(np.diag(links, 1) + np.diag(0.7 * links, -1), (1, 0))
    generator[0, 1] = 1
    edges = [(x, y, generator[x, y]) for x, y in np.argwhere(generator).tolist()]
    with pytest.warns(mfgflow.MfgflowWarning, match="The fastest edge allows"):
        game = Graph(edges=edges, directed=True, weights="rate", congestion=0, b=1e9)
    results = mfgflow.solve(game, Zero(), np.eye(81)[1], times=[1.0])
    true = scipy.linalg.expm(generator - np.diag(generator.sum(1)))[1]
    assert abs(results.mu[0, 0].numpy() - true).max() < 1e-7 < true[-1] / 100
    assert results.mu[0, 0, 0] == 0 and results.iterations < 25


@pytest.mark.slow
def test_a_drawn_game_of_64_states_against_scipy():
    case = linear_games.HARD["monotone_64"]
    results = mfgflow.solve(*linear_games.arguments(case), times=4001)
    assert max(linear_games.gaps_by_scipy(case, results)) < 1e-5


@pytest.mark.slow
def test_the_flow_of_a_stiff_game_and_its_gradient_follow_from_u():
    game = Crowd(n=160)
    family, t = Family(game, Zero()), torch.tensor([0.01, 1.0], dtype=torch.float64)
    shape = torch.from_numpy(np.sin(2 * np.pi * game.grid.coordinates))[0, :, None, None]

    def flow(height):
        problem = family.problem(family.domain.parameters(bump(game)))
        return respond(problem, lambda t: height * shape + 0 * t, 1e-7, False).flow.at(t)[:, 0].T

    def exact(height):
        generator, u = np.zeros((160, 160)), height * shape.flatten().numpy()
        for side in (-1, 1):
            rates = 0.05 * 160**2 + 160**2 * np.maximum(u - np.roll(u, -side), 0)
            generator += np.roll(np.diag(rates), side, 1) - np.diag(rates)
        return np.stack([bump(game) @ scipy.linalg.expm(x * generator) for x in t.tolist()])

    height = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    found = flow(height)
    assert abs(found.detach().numpy() - exact(0.1)).max() < 1e-7
    (gradient,) = torch.autograd.grad(found[1, 120], height)
    assert gradient.item() == pytest.approx(
        (exact(0.1001) - exact(0.0999))[1, 120] / 2e-4, rel=1e-4
    )


@pytest.mark.slow
def test_a_mixed_game_that_newton_cannot_take_is_given_up_long_before_the_iteration_limit():
    class Noisy(BeachBar):
        """The crowd at the far side is heard too, so the Jacobian is not banded."""

        def cost(self, control, mu):
            return super().cost(control, mu) + mu.roll(self.n // 2, 0)

    results = mfgflow.solve(
        Noisy(n=50), Zero(), np.full(50, 0.02), strict=False, exploitability=False
    )
    assert results.status == ["stalled"] and results.iterations < 300


@pytest.mark.slow
def test_a_large_mixed_game_has_a_control_that_nobody_can_exploit():
    results = mfgflow.solve(BeachBar(n=60), Zero(), np.full(60, 1 / 60), control=True)
    assert results.mixed and results.exploitability < 1e-6
    assert ((results.control > 0.05) & (results.control < 0.95)).any()
    assert (results.mu[..., 1:] - results.mu[..., 1:].flip(-1)).abs().max() < 1e-5
