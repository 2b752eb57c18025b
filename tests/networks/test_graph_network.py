import json
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import Game, stack
from mfgflow.games import Family, Graph, Linear, LinearCongestion, Lockdown, Quadratic, build_graph
from mfgflow.networks import GraphNetwork, best_for
from mfgflow.networks.anderson import Anderson
from support.commands import SMALL

QUIET = {"enable_progress_bar": False, "max_epochs": 8}
pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.slow
def test_a_grid_is_learned_from_a_few_games_at_any_time_and_differentiably():
    game, cost = build_graph("grid", rows=6, columns=7), LinearCongestion()
    run = mfgflow.train(game, cost, vary={"b": (0.8, 1.5)}, n_samples=60, **QUIET)
    assert run.operator.network.kind == "graph" and run.metrics["test/rmse_u"] < 1e-4
    rng, times = np.random.default_rng(5), [0, 0.123, 0.9999]
    query = cost, rng.dirichlet(np.ones(42)), rng.random(42)
    true = mfgflow.solve(game, *query, constants={"b": [1.1, 1.101, 1.099]}, times=times).u
    b = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    u = run.operator.u(*query[1:], constants={"b": b}, times=times)
    assert (u[0] - true[0]).abs().max() < 5e-4
    (slope,) = torch.autograd.grad(u[0, 0].sum(), b)
    assert slope.item() == pytest.approx((true[1, 0] - true[2, 0]).sum().item() / 0.002, rel=0.02)


@dataclass
class Queue(Game):
    """A user's game on a directed path: serve at a cost, while arrivals stop at t = 0.6."""

    arrivals: float = 1.0
    discount_rate: float = 0.1
    states = tuple(map(str, range(12)))
    jumps = tuple((str(x + side), str(x + 1 - side)) for side in (0, 1) for x in range(11))
    control_bounds, controls, breaks = (0.0, 4.0), 11, (0.6,)

    def rates(self, control, mu, t):
        return torch.cat([0 * control + self.arrivals * (t < 0.6), control])

    def cost(self, control, mu):
        return stack(0.0, *((control - 1) ** 2)) + mu


@pytest.mark.slow
def test_a_users_game_with_time_and_no_closed_form(tmp_path):
    run = mfgflow.train(Queue(), Linear(), network="graph", n_samples=100, **QUIET)
    assert run.metrics["test/rmse_u"] < 1e-3 * run.metrics["test/std_u"]
    run.operator.save(tmp_path)
    query = np.full(12, 1 / 12), np.linspace(0, 1, 12)
    assert torch.equal(mfgflow.load(tmp_path, game=Queue).u(*query), run.operator.u(*query))
    with pytest.raises(mfgflow.InputError, match="needs the class Queue"):
        mfgflow.load(tmp_path).u(*query)
    edited = type("Queue", (Queue,), {"cost": lambda game, a, mu: Queue.cost(game, a, 1.1 * mu)})
    with pytest.raises(mfgflow.InputError, match="computes something else"):
        mfgflow.load(tmp_path, game=edited)


def test_few_games_do_not_blow_up_the_corners():
    path = Graph(edges=[(x, x + 1) for x in range(4)])
    assert (
        mfgflow.train(path, LinearCongestion(), n_samples=40, **QUIET).metrics["test/edge_max_u"]
        < 0.05
    )


def test_anderson_acceleration_solves_each_game_of_a_diverging_iteration():
    """The defect b - A y is linear, so a few answers span the solution. One game starts at it."""
    slopes = torch.tensor([[0.5, 3.0], [2.5, 1.0], [1.0, 1.0]]).double().T[..., None]
    sides = torch.tensor([[1.0, 2.0], [-3.0, 1.0], [0.0, 0.0]]).double().T[..., None]
    errors = {}
    for memory in (0, 2):
        accelerated, y = Anderson(memory), torch.zeros_like(sides)
        for _ in range(12):
            y = sum(accelerated(y, sides - slopes * y))
        errors[memory] = (y - sides / slopes).abs().max()
    assert errors[0] > 100 and errors[2] < 1e-6


@pytest.mark.slow
def test_accelerated_rounds_are_saved_exported_and_differentiable(tmp_path):
    game, network = build_graph(nodes=6), partial(GraphNetwork, anderson=2, rounds=4)
    run = mfgflow.train(game, LinearCongestion(), network=network, n_samples=100, **QUIET)
    assert run.metrics["test/rmse_u"] < 1e-3 * run.metrics["test/std_u"]
    run.operator.save(tmp_path)
    operator, t = mfgflow.load(tmp_path), torch.tensor([0, 0.3]).double()
    eta, kappa = np.full(6, 1 / 6), torch.linspace(0.1, 0.9, 6).double()
    u = run.operator.u(eta, kappa, times=t)
    assert operator.u(eta, kappa, times=t) == pytest.approx(u, abs=1e-10)
    exported = operator.export().module()(operator.domain.parameters(eta, kappa), t)
    assert exported == pytest.approx(u, abs=1e-6)
    slope = torch.autograd.functional.jacobian(lambda x: operator.u(eta, x, times=t), kappa)
    moved = kappa + 1e-3 * torch.tensor([[1], [-1]]) * torch.eye(6)[2]
    above, below = mfgflow.solve(game, LinearCongestion(), eta, moved, times=t).u
    assert slope[0, ..., 2] == pytest.approx((above - below) / 2e-3, abs=5e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(("anderson", "version"), [(0, 3), (2, 4)])
def test_only_accelerated_rounds_need_a_later_format(anderson, version, tmp_path):
    network = partial(GraphNetwork, anderson=anderson, rounds=2)
    options = {"network": network, "n_samples": 20, "max_epochs": 1, "folder": tmp_path}
    mfgflow.train(build_graph(nodes=4), LinearCongestion(), **QUIET | options)
    checkpoint = tmp_path / "checkpoints/last.ckpt"
    stored = torch.load(checkpoint, weights_only=True)["mfgflow"]
    saved = json.loads((tmp_path / "operator/operator.json").read_text())
    assert stored["format_version"] == saved["format_version"] == version
    released = {"width", "depth", "activation", "times", "hops", "rounds", "goal"}
    assert stored["network"]["arguments"].keys() - released == ({"anderson"} if anderson else set())
    loaded = mfgflow.FlowMapModule.load_from_checkpoint(checkpoint).network
    assert loaded.arguments.get("anderson", 0) == anderson


def test_a_break_that_varies_is_refused():
    with pytest.raises(mfgflow.InputError, match="break that varies"):
        mfgflow.train(Lockdown(), Linear(), vary={"start": (5, 15)}, network="graph")


@pytest.mark.slow
def test_auto_takes_the_graph_only_where_nothing_speaks_against_it(cli):
    domain = Family(build_graph(), Linear()).domain
    assert best_for(domain, width=8, times=129).kind == "graph"
    assert (
        best_for(domain, times=65).kind == best_for(domain.learning("master_field")).kind == "basis"
    )
    assert best_for(Family(Quadratic(), Linear()).domain).kind == "equivariant"
    cli("train", *SMALL, "model=graph", "network=basis", "hydra.run.dir=earlier")
    assert "network=basis" in cli("train", *SMALL, "model=graph", "init=earlier").out
