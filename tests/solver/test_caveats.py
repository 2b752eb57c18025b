"""What a solve changes or skips is said, and a correct game is not blamed for a failed iterate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import Game, MfgflowWarning, stack, stationary
from mfgflow.games import Conformity, Family, Grid, Herding, TerminalCost, Zero
from mfgflow.solver import Accurate
from mfgflow.solver.base import until_nothing_is_new
from mfgflow.solver.equilibrium import pose
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.search import warn_of_several
from mfgflow.solver.solution import Solution
from mfgflow.solver.time.paths import Paths

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")


class Walkers(Game):
    states = cached_property(lambda self: self.grid.states)
    jumps = cached_property(lambda self: self.grid.jumps)
    continuous_control = True

    def best_control(self, u, mu):
        return self.grid.best_velocity(u)

    def rates(self, control, mu):
        return self.grid.rates(control, 0.5)

    def cost(self, control, mu):
        return self.grid.sum_by_state(control**2) / 2 + self.place(self.grid.x(mu), mu)


@dataclass
class Trap(Walkers):
    width: int = 12
    grid = cached_property(lambda self: Grid(161, -self.width, self.width))

    def place(self, x, mu):
        return x**2 + mu.log()


@pytest.mark.slow
@pytest.mark.parametrize("planner", [False, True])
def test_the_floor_in_the_tails_of_a_steady_state(planner):
    with pytest.warns(MfgflowWarning, match="state 0, 1, 2.* below 1e-20"):
        assert stationary(Trap(), planner=planner).error_estimate.isinf()
    assert stationary(Trap(width=4), planner=planner).error_estimate < 1e-6


class Ghost(Game):
    """Nobody can reach the last state."""

    states, jumps = ("a", "b", "ghost"), (("a", "b"), ("b", "a"))

    def best_control(self, u, mu):
        return stack(u[0] - u[1], u[1] - u[0], 0.0).clamp_min(0)

    def rates(self, control, mu):
        return 1 + control[:2]

    def cost(self, control, mu):
        return control**2 / 2 + mu


class LogGhost(Ghost):
    def cost(self, control, mu):
        return control**2 / 2 + mu.log()


class LogAtEnd(TerminalCost):
    def size(self, game):
        return 0

    def __call__(self, game, kappa, mu):
        return mu.log()


@pytest.mark.parametrize(("game", "cost"), [(LogGhost(), Zero()), (Ghost(), LogAtEnd())])
def test_the_floor_in_a_solve_and_in_labels(game, cost):
    eta = torch.tensor([[0.7, 0.3, 0], [0.5, 0.3, 0.2]], dtype=torch.float64)
    with pytest.warns(MfgflowWarning, match="state ghost falls below 1e-20"):
        solved = mfgflow.solve(game, cost, eta).error_estimate
    with pytest.warns(MfgflowWarning, match="state ghost falls below 1e-20"):
        labels = solve_or_plan(Accurate(), Family(game, cost).problem(eta)).error
    assert solved.isinf().tolist() == labels.isinf().tolist() == [True, False]
    assert mfgflow.solve(Ghost(), Zero(), eta).error_estimate.isfinite().all()


@dataclass
class Oscillators(Walkers):
    """Spread evenly they are in a steady state, and in step they are in another."""

    discount_rate: float = 0.5
    grid = Grid(150, high=2 * math.pi, periodic=True)

    def place(self, x, mu):
        return -8 * sum(wave * (wave * mu).sum(0) for wave in (x.cos(), x.sin()))


def test_several_steady_states_are_found_on_a_fine_grid():
    with pytest.warns(MfgflowWarning, match="reached from another start"):
        stationary(Oscillators())


def test_a_search_that_is_left_out_or_fails_says_so(monkeypatch):
    monkeypatch.setattr("mfgflow.solver.steady.stationary.MOST_SEARCHED", 0)
    with pytest.warns(MfgflowWarning, match="game 1 .* only the first 0 games"):
        stationary(Oscillators())
    monkeypatch.setattr("mfgflow.solver.search.ROUGH", Accurate(max_iterations=1))
    with pytest.warns(MfgflowWarning, match="No solve from another start converged"):
        warn_of_several(pose(Herding(), Conformity(), [0.4, 0.6], 0, None, False)[1], str)


@dataclass
class Industry(Game):
    """Firms decay along a ladder and may leave for a pool, from which others enter near its top."""

    n: int = 100
    discount_rate: float = 0.05
    grid = cached_property(lambda self: Grid(self.n))
    states = cached_property(lambda self: (*self.grid.states, "pool"))
    doors = property(lambda self: self.grid.states[-self.n // 4 :])
    controls = property(lambda self: self.n + 1)
    control_bounds = (0.0, 1.0)
    entry = 0.6

    @cached_property
    def jumps(self):
        exits = [(x, "pool") for x in self.grid.states]
        return [*self.grid.jumps, *exits, *(("pool", x) for x in self.doors)]

    def rates(self, control, mu):
        entries = control[-1:].repeat(len(self.doors), 1, 1) / len(self.doors)
        return torch.cat([self.grid.rates(0 * mu[:-1] - 0.01, 2e-5), 10 * control[:-1], entries])

    def cost(self, control, mu):
        output = self.grid.x(mu) ** 2
        price = 0.05 * (output * mu[:-1]).sum(0) ** -0.7
        return torch.cat([0.05 - price * output, self.entry * control[-1:]])


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 100])
def test_free_entry_is_a_mixed_steady_state_in_which_entrants_break_even(n):
    found = stationary(game := Industry(n=n), control=True, start=np.full(n + 1, 1 / (n + 1)))
    u, entering = found.u[0, 0], found.control[0, 0, -1]
    assert found.mixed and 0 < entering < 1 and abs(u[-1]) < 1e-6
    assert u[-1 - len(game.doors) : -1].mean().item() == pytest.approx(-game.entry, abs=1e-6)


@dataclass
class Coupled(Game):
    """It is convex in its two controls unless mu is no distribution."""

    states, jumps = ("a", "b", "c"), (("a", "b"), ("a", "c"))
    control_bounds = (0.0, 1.0)

    def rates(self, control, mu):
        return control

    def cost(self, control, mu):
        return stack((2 - mu.sum(0)) * (control.sum(0) ** 2 + control[0] ** 2), 0.0, 0.0)


def test_what_shows_along_a_failed_iterate_does_not_blame_the_game():
    problem = pose(Coupled(), Zero(), [1, 0, 0], None, None, False)[1]
    wild = Paths.constant(1.0, problem.eta + 5)

    def ending(converged):
        return lambda: Solution(wild, wild, torch.tensor([converged]), torch.tensor([1]))

    assert not until_nothing_is_new(problem, ending(False)).converged
    assert problem.model.minimiser.structure.convex
    with pytest.raises(mfgflow.InputError, match="not convex"):
        until_nothing_is_new(problem, ending(True))
