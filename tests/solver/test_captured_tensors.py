"""Gradients in a `Parameter` or a `Module` that a game reads, against those in a constant."""

from functools import cached_property

import pytest
import torch

import mfgflow
from mfgflow import InputError, games
from mfgflow.games import TerminalCost, Zero
from support.toll import Toll
from support.triangle import ETA, Derived, Triangle, difference, tensor, with_congestion

slow = pytest.mark.slow


def loss_of(results):
    return results.u[:, 0, 0].sum() + results.social_cost.sum() + results.control[:, 30].sum()


def in_constant(eta=ETA, **options):
    k = tensor(1.0)
    results = mfgflow.solve(Triangle(), Zero(), eta, constants={"k": k}, control=True, **options)
    return torch.autograd.grad(loss_of(results), k)[0].item()


@pytest.mark.parametrize(
    ("base", "options"),
    [
        (Triangle, {"eta": ETA}),
        (Triangle, {"eta": [ETA, [0.1, 0.1, 0.8], [1, 0, 0]]}),
        pytest.param(Derived, {"eta": ETA}, marks=slow),
        pytest.param(Triangle, {"eta": ETA, "planner": True}, marks=slow),
        pytest.param(Derived, {"eta": ETA, "planner": True}, marks=slow),
    ],
)
def test_a_parameter_gets_the_gradient_that_a_constant_would(base, options):
    weight = torch.nn.Parameter(tensor(1.0))
    game = with_congestion(lambda mu: 2 * weight * mu, base)
    loss_of(mfgflow.solve(game, Zero(), control=True, **options)).backward()
    assert weight.grad.item() == pytest.approx(in_constant(**options), rel=1e-4)


def test_a_computed_tensor_and_its_source_each_count_once():
    theta = tensor(0.0)
    weight = theta.exp()
    game = with_congestion(lambda mu: (weight + 1 + theta) * mu)
    loss = loss_of(mfgflow.solve(game, Zero(), ETA, control=True))
    by_weight, by_theta = torch.autograd.grad(loss, (weight, theta))
    assert [2 * by_weight.item(), by_theta.item()] == pytest.approx([in_constant()] * 2, rel=1e-4)


@slow
def test_a_parameter_in_a_cached_property():
    theta = tensor(0.0)

    class Cached(Derived):
        @cached_property
        def factor(self):
            return 2 * theta.exp()

        def congestion(self, mu):
            return self.factor * mu

    loss_of(mfgflow.solve(Cached(), Zero(), ETA, control=True)).backward()
    assert theta.grad.item() == pytest.approx(in_constant(), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_module_in_the_terminal_cost(dtype):
    layer = torch.nn.Linear(3, 3, dtype=dtype)
    layer.load_state_dict({"weight": 0.3 * torch.eye(3), "bias": torch.tensor([0.1, 0, -0.1])})

    class Learned(TerminalCost):
        def size(self, game):
            return 0

        def __call__(self, game, kappa, mu):
            return layer(mu.movedim(0, -1).to(dtype)).tanh().movedim(-1, 0).double()

    def mass(entry=None):
        if entry is not None:
            layer.weight[0, 1] = entry
        return mfgflow.solve(Triangle(), Learned(), ETA, check_game=False).mu[0, -1, 0]

    mass().backward()
    assert layer.weight.grad[0, 1].item() == pytest.approx(difference(mass, 0.0, 1e-2), rel=2e-3)


@slow
def test_a_parameter_in_an_aggregate():
    def cost(weight):
        class Weighted(games.Charging):
            def aggregate(self, control, mu):
                return weight * super().aggregate(control, mu)

        d = len(Weighted().states)
        results = mfgflow.solve(Weighted(), Zero(), [1 / d] * d)
        return results.social_cost[0] + results.q.mean()

    (gradient,) = torch.autograd.grad(cost(weight := tensor(1.0)), weight)
    assert gradient.item() == pytest.approx(difference(cost, 1.0), rel=1e-3)


def test_a_parameter_that_moves_a_jump_must_be_in_the_breaks():
    start = tensor(3.0)

    class Hidden(Toll):
        def price(self, t):
            return start * (t >= start)

    class Listed(Hidden):
        breaks = (start,)

    mfgflow.solve(Listed(), Zero(), [1, 0]).u[0, 0, 0].backward()
    assert start.grad.item() == pytest.approx(10 - 2 * 3)
    with pytest.raises(InputError, match="List them in breaks"):
        mfgflow.solve(Hidden(), Zero(), [1, 0]).u[0, 0, 0].backward()


def test_half_a_gradient_is_refused():
    weight = tensor(1.0)
    game = with_congestion(lambda mu: (weight + weight.item()) * mu)
    with pytest.raises(InputError, match="depends on a tensor that it reads"):
        mfgflow.solve(game, Zero(), ETA).u.sum().backward()


def test_a_parameter_that_changed_after_the_solve_is_refused():
    weight = tensor(1.0)
    results = mfgflow.solve(with_congestion(lambda mu: weight * mu), Zero(), ETA)
    weight.data += 0.1
    with pytest.raises(InputError, match="has changed since"):
        results.u.sum().backward()


def test_a_frozen_parameter_leaves_the_results_plain():
    weight = tensor(1.0)
    game = with_congestion(lambda mu: weight * mu)
    with torch.no_grad():
        assert not mfgflow.solve(game, Zero(), ETA).u.requires_grad
    weight.requires_grad_(False)
    assert not mfgflow.solve(game, Zero(), ETA).u.requires_grad


@slow
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_all_else_works_with_a_parameter_and_refuses_its_gradient():
    weight = tensor(1.0)

    class Own(Triangle):
        def rates(self, control, mu):
            return control + weight

    game = Own()
    solved = mfgflow.solve(game, Zero(), ETA, rates=True)
    steady = mfgflow.stationary(game, rates=True)
    found = mfgflow.equilibria(game, Zero(), ETA, starts=2, rates=True)
    for results in (solved, steady, found):
        mfgflow.plot(results)
    mfgflow.simulate(solved, 10)
    for results in (steady, found):
        with pytest.raises(InputError, match="no gradient in a tensor that Own"):
            (results.u.sum() + weight**2).backward()
    assert weight.grad is None


@pytest.mark.parametrize("written", [lambda x: x, lambda x: property(lambda self: x)])
def test_a_parameter_may_be_the_discount_rate(written):
    def value(rate):
        game = type("Impatient", (Triangle,), {"discount_rate": written(rate)})()
        return mfgflow.solve(game, Zero(), [ETA, ETA]).u[:, 0, 0].sum()

    value(rate := torch.nn.Parameter(tensor(0.3))).backward()
    assert rate.grad.item() == pytest.approx(difference(value, 0.3), rel=1e-4)
