"""Steady states whose parts exchange mass slowly, against detailed balance."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from mfgflow import ConvergenceError, Game, MfgflowWarning, stack, stationary
from mfgflow.games import Crowd, Grid
from mfgflow.games.jumps import Jumps
from mfgflow.solver.steady.elimination import limit_distribution

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("points", [5, 300, (30, 30)])
def test_the_elimination_gives_each_mass_of_a_gibbs_distribution(points):
    grid = Grid(points)
    jumps = Jumps(grid.states, grid.jumps)
    energy = torch.tensor(100 * np.cos(4 * np.pi * grid.coordinates).sum(0) + grid.coordinates[0])
    rates, start = (-jumps.gains(energy) / 2).exp(), torch.full_like(energy, 1 / len(energy))
    found = limit_distribution(jumps, rates, start)
    assert (found / (-energy).softmax(0) - 1).abs().max() < 1e-10


def test_the_elimination_splits_the_mass_among_absorbing_states_as_a_gambler_would():
    names = [str(x) for x in range(201)]
    jumps = Jumps(names, [(names[x], names[x + step]) for x in range(1, 200) for step in (-1, 1)])
    start = torch.eye(201, dtype=torch.float64)[50]
    found = limit_distribution(jumps, start.new_ones(len(jumps)), start)
    assert found[[0, -1]].tolist() == pytest.approx([0.75, 0.25], abs=1e-12)


@pytest.mark.parametrize(
    ("nu", "congestion"),
    [(0.005, 0), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0.01, 0), (0.004, 0.02)])],
)
def test_two_wells(nu, congestion):
    x = np.linspace(0, 1, 81)
    wells = {"potential": 2 * np.cos(4 * np.pi * x) + 0.3 * x, "congestion": congestion}
    found = stationary(Crowd(n=81, walls=True, nu=nu, discount_rate=1, **wells), rates=True)
    forward, backward = found.rates[0, 0].log().chunk(2)
    exact = torch.cat([forward.new_zeros(1), (forward - backward).cumsum(0)]).softmax(0)
    assert (found.mu[0, 0] - exact).abs().max() < 1e-6 and found.error_estimate < 1e-6


@dataclass
class Villages(Game):
    """Two pairs of states, of which the first is left three times as fast as the second."""

    discount_rate: float = 1.0
    leak: float = 1e-14

    states = ("a", "b", "c", "d")
    jumps = (("a", "b"), ("b", "a"), ("c", "d"), ("d", "c"), ("b", "c"), ("c", "b"))

    def best_control(self, u, mu):
        return 0 * u

    def rates(self, control, mu):
        return stack(1 + 0 * mu[0], 1.0, 1.0, 1.0, 3 * self.leak, self.leak)

    def cost(self, control, mu):
        return mu


def test_a_tiny_rate_is_not_taken_for_none():
    found = stationary(Villages(), constants={"leak": [1e-6, 1e-10, 1e-14, 1e-100]})
    assert (found.mu - torch.tensor([1, 1, 3, 3]) / 8).abs().max() < 1e-7


def test_an_exchange_beyond_the_exponents_of_float64_has_no_estimate():
    with pytest.warns(MfgflowWarning, match="may be far off"):
        assert stationary(Villages(leak=1e-300)).error_estimate.isinf()


@dataclass
class Spins(Game):
    """Curie and Weiss's model, whose even steady state is a triple root at a coupling of one."""

    discount_rate: float = 1.0
    coupling: float = 1.0

    states, jumps = ("up", "down"), (("up", "down"), ("down", "up"))

    def best_control(self, u, mu):
        return 0 * u

    def rates(self, control, mu):
        return (self.coupling * (mu.flip(0) - mu)).exp()

    def cost(self, control, mu):
        return mu


def test_a_bifurcation_has_no_estimate_and_a_game_near_it_has_one():
    with pytest.warns(MfgflowWarning, match="bifurcation"):
        assert stationary(Spins(), start=[0.8, 0.2]).error_estimate.isinf()
    found = stationary(Spins(coupling=0.999), start=[0.8, 0.2])
    assert (found.mu - 0.5).abs().max() <= found.error_estimate < 1e-6


@dataclass
class Entry(Game):
    """Entry is bang-bang and exit is smooth, so that continuation stalls while nobody enters."""

    effort: float = 0.0
    discount_rate: float = 0.1

    states = ("out", "strong", "weak")
    jumps = (("out", "strong"), ("weak", "out"), ("strong", "weak"))
    controls, control_bounds = 2, (0.0, 2.0)

    def rates(self, control, mu):
        return stack(control[0], control[1], 0.2)

    def cost(self, control, mu):
        (a, b), price = control, 2 - 2 * mu[1] - mu[2]
        return stack(a + self.effort * a**2, 1.5 - 2 * price, 1.5 - price + b**2 / 2)


def test_a_jump_that_opens_on_the_way_counts_in_the_answer():
    start = [0.5, 0.4, 0.1]
    with pytest.raises(ConvergenceError, match="Stalled: .* quadratic term"):
        stationary(Entry(), start=start)
    found = stationary(Entry(effort=0.01), start=start, rates=True)
    flux = found.rates[0, 0] * found.mu[0, 0, [0, 2, 1]]
    assert flux.min() > 0.01 and flux.max() - flux.min() < 1e-7
