from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import torch

from mfgflow import Game, InputError, solve
from mfgflow.games import Crowd, Grid, Zero


@dataclass
class Flock(Game):
    """The cost is v^2 / 2 + (x - the mean)^2 / 2, so the mean stays, and with s = T - t

    u = tanh(s) (x - the mean)^2 / 2 + nu log cosh(s)."""

    n: int = 41

    continuous_control = True
    grid = cached_property(lambda self: Grid(self.n, -3, 3))
    states = property(lambda self: self.grid.states)
    jumps = property(lambda self: self.grid.jumps)

    def best_control(self, u, mu):
        return self.grid.best_velocity(u)

    def rates(self, control, mu):
        return self.grid.rates(control, 0.1)

    def cost(self, control, mu):
        x = self.grid.x(mu)
        return self.grid.sum_by_state(control**2) / 2 + (x - (x * mu).sum(0)) ** 2 / 2


def flock(game):
    x = game.grid.coordinates[0]
    eta = np.exp(-((x - 0.3) ** 2) / 0.4)
    return x, solve(game, Zero(), eta / eta.sum(), times=2)


@pytest.mark.filterwarnings("error")
def test_the_order_against_a_linear_quadratic_game():
    errors = []
    for n in (41, 81, 161):
        x, results = flock(Flock(n=n))
        u = np.tanh(1) * (x - 0.3) ** 2 / 2 + 0.1 * np.log(np.cosh(1))
        variance = 0.2 / np.cosh(1) ** 2 + 0.2 * np.tanh(1)
        found = results.mu[0, -1].numpy() @ (x - 0.3) ** 2
        errors.append([abs(results.u[0, 0].numpy() - u)[abs(x) < 1.5].max(), abs(found - variance)])
    orders = -np.diff(np.log2(errors), axis=0)
    assert abs(orders - 1).max() < 0.15


def test_a_velocity_needs_no_closed_form():
    class Found(Flock):
        best_control = Game.best_control
        control_bounds = (0,) * 15 + (-9,) * 15, (9,) * 15 + (0,) * 15

    assert (flock(Found(n=15))[1].u - flock(Flock(n=15))[1].u).abs().max() < 1e-6


def test_slopes_and_rates_on_a_cylinder():
    grid = Grid((4, 5), high=(2, 1), periodic=(True, False))
    assert grid.spacing == (0.5, 0.25) and len(grid.jumps) == 2 * 20 + 2 * 16
    x, y = (grid.x(torch.zeros(1), axis) for axis in (0, 1))
    forward, backward = grid.slopes(y**2)
    assert not forward[:20].any() and torch.equal(forward[20:], (2 * y + 0.25) * (y < 1))
    assert torch.equal(backward[20:], (2 * y - 0.25) * (y > 0))

    # The jumps from an inner point have the drift and, but for the upwinding, the variance.
    rates = grid.rates(torch.cat([0.3 + 0 * x, -0.7 + 0 * x]), 0.2).flatten().numpy()
    ends = np.array(grid.jumps, dtype=int)
    own = ends[:, 0] == 7
    moves = grid.coordinates[:, ends[own, 1]] - grid.coordinates[:, [7]]
    assert moves @ rates[own] == pytest.approx([0.3, -0.7])
    assert moves**2 @ rates[own] == pytest.approx([0.4 + 0.3 * 0.5, 0.4 + 0.7 * 0.25])


def test_obstacles_and_layers():
    grid = Grid(5, obstacles=[(0.5, 0.5)], layers=("a", "b"))
    assert grid.states == [f"{layer} {x}" for layer in "ab" for x in (0, 1, 3, 4)]
    assert sorted(grid.jumps)[:4] == [
        ("a 0", "a 1"),
        ("a 1", "a 0"),
        ("a 3", "a 4"),
        ("a 4", "a 3"),
    ]
    assert len(grid.jumps) == 8 and np.isnan(grid.unfolded(np.ones(8))[:, 2]).all()


@pytest.mark.parametrize(("end", "left"), [(1, 0), (0.8, 1)])
def test_obstacles_must_leave_two_points(end, left):
    message = f"obstacles leave {left} of the grid's 8 points"
    with pytest.raises(InputError, match=message):
        Crowd(n=8, obstacles=[[0, end]])
    with pytest.raises(InputError, match=message):
        Grid(8, periodic=True, obstacles=[[0, end]], layers=("a", "b"))


def test_a_crowd_needs_two_points_side_by_side():
    assert len(Crowd(n=8, obstacles=[[0, 0.7]]).jumps) == 2
    with pytest.raises(InputError, match="obstacles leave no two points side by side"):
        Crowd(n=4, obstacles=[[0, 0], [0.5, 0.5]])


def test_a_room_is_evacuated_around_its_obstacle():
    room = {"walls": True, "obstacles": [[(0.4, 0.6), (0, 0.7)]], "exits": [[(1, 1), (0, 0.2)]]}
    game = Crowd(n=7, dims=2, T=4, congestion=0.05, **room)
    results = solve(game, Zero(), game.example()["eta"])
    out = results.mu[0, :, game.grid.within(game.exits)].sum(1)
    assert len(game.states) == 44 and (out.diff() > -1e-9).all() and out[-1] > 0.95
    assert results.u[0, :, game.grid.within(game.exits)].abs().max() < 1e-9


@pytest.mark.parametrize(
    "settings",
    [
        {"points": (3, 3, 3)},
        {"points": 11, "obstacles": [(0.42, 0.48)]},
        {"points": 4, "high": 0},
        {"points": 4, "obstacles": (0.4, 0.6)},
        {"points": 4, "low": (0, 0)},
    ],
)
def test_a_wrong_grid_is_refused(settings):
    with pytest.raises(InputError):
        Grid(**settings)
