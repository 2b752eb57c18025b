"""A gradient that autograd would get wrong is refused, and one that it gets right is not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError, games
from mfgflow.games import Infection, Linear, TerminalCost, Zero
from support.triangle import (
    ETA,
    Bisected,
    Derived,
    Tabulated,
    Triangle,
    Undetached,
    difference,
    tensor,
    with_congestion,
)

slow = pytest.mark.slow


def solved(game, k, cost=None, kappa=None, **options):
    return mfgflow.solve(game, cost or Zero(), ETA, kappa, constants={"k": k}, **options)


class HiddenConstant(Triangle):
    def cost(self, control, mu):
        return super().cost(control, mu) + 0.1 * torch.as_tensor(self.k).detach() * mu


class HiddenInFastForm(Triangle):
    def hamiltonian(self, u, mu):
        return self.cost_to_go(self.best_control(u, mu), u, mu.detach())


@dataclass(kw_only=True)
class HiddenEnd(TerminalCost):
    in_kappa: bool = False

    def __call__(self, game, kappa, mu):
        return kappa.detach() + mu if self.in_kappa else kappa + mu.detach()


@pytest.mark.parametrize(
    ("game", "cause"),
    [
        (Tabulated(), "Tabulated.cost depends on mu"),
        (Bisected(), "Bisected.best_control depends on u"),
        (Undetached(), "Undetached.rates depends on"),
        (HiddenConstant(), "HiddenConstant.cost depends on k"),
        (HiddenInFastForm(), "HiddenInFastForm.hamiltonian depends on mu"),
        (with_congestion(lambda mu: 2 * mu + 0.02 * mu.detach()), "Own.cost depends on mu"),
        (with_congestion(lambda mu: 2 * mu.detach(), Derived), "Own.cost depends on mu"),
    ],
)
def test_a_hidden_slope_is_refused_with_the_name_of_its_method(game, cause):
    results = solved(game, tensor(1.0), rates=True)
    with pytest.raises(InputError, match=f"no gradient, since autograd cannot follow how {cause}"):
        results.u[0, 0, 0].backward()


@pytest.mark.parametrize("name", ["mu", "kappa"])
def test_a_terminal_cost_is_checked_too(name):
    results = solved(Triangle(), 1.0, HiddenEnd(in_kappa=name == "kappa"), tensor([0.0, 1, 0]))
    with pytest.raises(InputError, match=f"the terminal cost HiddenEnd depends on {name}"):
        results.mu[0, -1, 0].backward()


def test_a_slope_is_checked_in_an_empty_state():
    game = with_congestion(lambda mu: torch.cat([0 * mu[:2], mu[2:].detach() + 1]))
    results = mfgflow.solve(game, Zero(), tensor([0.5, 0.5, 0]))
    with pytest.raises(InputError, match=r"Own\.cost depends on mu"):
        results.u.sum().backward()


class Cached(Derived):
    @cached_property
    def factor(self):
        return 2 * self.k

    def cost(self, control, mu):
        return control**2 / 2 + self.factor * mu


class WithFastForms(Bisected):
    def hamiltonian(self, u, mu):
        return self.cost_to_go(Triangle.best_control(self, u, mu), u, mu)

    def drift(self, u, mu):
        flux = mu * Triangle.best_control(self, u, mu)
        return flux.roll(1, 0) - flux


@pytest.mark.parametrize(
    "game",
    [
        with_congestion(lambda mu: 2 * mu + (mu - 0.2).abs() + (mu - 0.5).clamp_min(0)),
        with_congestion(lambda mu: 2 * mu / mu.sum(0).detach()),
        with_congestion(lambda mu: 2 * mu + 0.1 * mu.float().square()),
        pytest.param(with_congestion(lambda mu: 1e3 + torch.sigmoid(80 * (mu - 0.6))), marks=slow),
        pytest.param(Cached(), marks=slow),
        WithFastForms(),
    ],
    ids=["kinks", "a detached sum", "float32", "steep", "a cached property", "fast forms"],
)
def test_a_right_gradient_is_given(game):
    def value(k):
        return solved(game, k, check_game=False).u[0, 0, :2].diff()[0]

    (gradient,) = torch.autograd.grad(value(k := tensor(1.0)), k)
    assert gradient.item() == pytest.approx(difference(value, 1.0, 1e-2), rel=1e-3)


def test_only_the_slopes_that_are_needed_count():
    eta, t = tensor(ETA), tensor([0.4])
    (expected,) = torch.autograd.grad(mfgflow.solve(Triangle(), Zero(), ETA, times=t).u.sum(), t)
    (found,) = torch.autograd.grad(mfgflow.solve(Tabulated(), Zero(), ETA, times=t).u.sum(), t)
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)
    first, second = (
        torch.autograd.grad(mfgflow.solve(x, Zero(), eta, constants={"k": k}).u[0, 0, 0], eta)[0]
        for x, k in ((HiddenConstant(), 1.0), (Triangle(), 1.05))
    )
    assert torch.allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("name", ["control", "rates"])
def test_a_control_without_a_slope_is_refused_even_where_u_has_its_gradient(name):
    results = solved(WithFastForms(), tensor(1.0), control=True, rates=True)
    with pytest.raises(InputError, match=r"WithFastForms\.best_control depends on u"):
        (results.u.sum() + getattr(results, name).sum()).backward()


@slow
def test_a_mixed_control_is_refused():
    results = mfgflow.solve(games.SIS(T=15), Zero(), tensor([0.4, 0.6]), control=True)
    with pytest.raises(InputError, match="an equilibrium is mixed"):
        results.control.sum().backward()


@dataclass
class Seasonal(Triangle):
    def cost(self, control, mu, t):
        season = torch.from_numpy(np.cos(3 * t.detach().numpy()))
        return super().cost(control, mu) + season * mu


@dataclass
class SeasonalWithBreak(Seasonal):
    @property
    def breaks(self):
        return (self.k / 2,)

    def cost(self, control, mu, t):
        return super().cost(control, mu, t) + mu * (t > self.k / 2)


def test_the_slope_in_time_counts_only_where_the_mesh_moves():
    def value(k):
        return solved(Seasonal(), k).u[0, 0, 0]

    (gradient,) = torch.autograd.grad(value(k := tensor(1.0)), k)
    assert gradient.item() == pytest.approx(difference(value, 1.0), rel=1e-4)
    with pytest.raises(InputError, match=r"SeasonalWithBreak\.cost depends on t"):
        solved(SeasonalWithBreak(), k).u[0, 0, 0].backward()


@slow
@pytest.mark.parametrize(
    ("base", "cost", "eta", "kappa", "name", "planner"),
    [
        (games.Cybersecurity, Infection(), [0.1, 0.2, 0.3, 0.4], [7.0], "rho", False),
        (games.Lockdown, Infection(), [0.9, 0.1, 0], [3.0], "start", False),
        (games.Epidemic, Infection(), [0.9, 0.1, 0], [3.0], "distancing_cost", True),
        (games.Quadratic, Linear(), ETA, [0.0, 1, 0.5], "b", True),
    ],
)
def test_a_subclass_of_a_built_in_game_gets_the_same_gradient(
    base, cost, eta, kappa, name, planner
):
    def gradient(game):
        inputs = tensor(eta), tensor(kappa), tensor(float(getattr(game, name)))
        options = {"constants": {name: inputs[2]}, "planner": planner, "rates": True}
        results = mfgflow.solve(game, cost, *inputs[:2], **options)
        loss = results.social_cost.sum() + results.mu[0, -1, 0] + results.rates.mean()
        return torch.cat([x.flatten() for x in torch.autograd.grad(loss, inputs)])

    own = type("Own", (base,), {})
    assert torch.allclose(gradient(own()), gradient(base()), rtol=1e-3, atol=1e-5)


@slow
def test_a_planner_is_refused_a_slope_that_is_hidden_only_along_its_plan():
    game = with_congestion(lambda mu: 2 * mu + (mu.detach() - 0.97).clamp_min(0))
    with pytest.raises(InputError, match=r"A planner needs.*Own\.cost depends on mu"):
        mfgflow.solve(game, Zero(), [1, 0, 0], planner=True)


def hidden(k):
    return k.detach() if isinstance(k, torch.Tensor) else k


def with_break(time_of, change=lambda t, k: t > k / 2):
    class Stepped(Triangle):
        breaks = property(lambda self: (time_of(self.k) / 2,))

        def cost(self, control, mu, t):
            return super().cost(control, mu) + mu * change(t, self.k)

    return Stepped()


def assert_right_gradient_of_mu(game):
    def mass(k):
        return solved(game, k).mu[0, -1, 0]

    (gradient,) = torch.autograd.grad(mass(k := tensor(1.0)), k)
    assert gradient.item() == pytest.approx(difference(mass, 1.0, 1e-2), rel=2e-3)


@pytest.mark.parametrize("time_of", [hidden, lambda k: 0.9 * k + 0.1 * hidden(k)])
def test_a_break_that_hides_its_slope_is_refused(time_of):
    with pytest.raises(InputError, match=r"Stepped\.breaks depends on k"):
        solved(with_break(time_of), tensor(1.0)).mu[0, -1, 0].backward()


def test_a_break_needs_its_slope_only_where_the_game_jumps():
    assert_right_gradient_of_mu(with_break(lambda k: k))
    assert_right_gradient_of_mu(with_break(hidden, lambda t, k: (t - k / 2).clamp_min(0)))


@pytest.mark.parametrize(
    ("name", "of"), [("control_bounds", lambda k: (0.0, k / 5)), ("discount_rate", lambda k: k / 2)]
)
def test_a_property_of_the_constants_is_followed_or_refused(name, of):
    def game(shown):
        return type("Own", (Derived,), {name: property(lambda self: of(shown(self.k)))})()

    assert_right_gradient_of_mu(game(lambda k: k))
    with pytest.raises(InputError, match=rf"Own\.{name} depends on k"):
        solved(game(hidden), tensor(1.0)).mu[0, -1, 0].backward()


@pytest.mark.parametrize("name", ["k", "mu"])
def test_a_cost_that_all_states_share_covers_no_hidden_slope(name):
    def game(shown):
        class Shared(Triangle):
            def cost(self, control, mu):
                own = shown(self.k) * mu if name == "k" else self.k * shown(mu)
                return control**2 / 2 + own + 2000 * (self.k + mu[0])

        return Shared()

    assert_right_gradient_of_mu(game(lambda x: x))
    with pytest.raises(InputError, match=rf"Shared\.cost depends on {name}"):
        solved(game(hidden), tensor(1.0)).mu[0, -1, 0].backward()


def test_a_parameter_that_is_only_compared_is_refused_until_it_is_a_break():
    w = torch.nn.Parameter(tensor(0.5).detach())

    def mass(time, **declared):
        def cost(self, control, mu, t):
            return Triangle.cost(self, control, mu) + mu * (t > time)

        game = type("Own", (Triangle,), {"cost": cost, **declared})()
        return mfgflow.solve(game, Zero(), ETA).mu[0, -1, 0]

    with pytest.raises(InputError, match="jumps at times that move with a tensor that it reads"):
        (mass(w) + w).backward()
    (gradient,) = torch.autograd.grad(mass(w, breaks=(w,)), w)
    assert gradient.item() == pytest.approx(difference(mass, 0.5, 1e-3), rel=1e-3)
