"""Gradients through the solver, against differences of tight solves."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import mfgflow
from mfgflow import InputError, games
from mfgflow.games import Crowd, Infection, LinearCongestion, Zero
from mfgflow.solver import Accurate, Euler
from support import linear_games
from support.crowd import bump
from support.hard_games import without_closed_form
from support.still import Still
from support.toll import Toll

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
TIGHT = Accurate(accuracy=1e-8, tolerance=1e-10)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def by_newton(seed):
    game, *rest = linear_games.arguments(linear_games.drawn(seed, 2 + seed % 7))
    return replace(game, discount_rate=0.05), *rest, ["discount_rate"]


CASES = {
    "smooth": (games.Quadratic(), LinearCongestion(), [0.2, 0.3, 0.5], [0.1, 0.5, 0.9], ["b"]),
    "kinks": (games.Quadratic(b=0.2), LinearCongestion(), [0.2, 0.7, 0.1], [0.1, 0.9, 0], ["b"]),
    "switches": (games.Cybersecurity(), Infection(), [0.1, 0.2, 0.3, 0.4], [7], ["rho", "k_D"]),
    "stiff switches": (games.Cybersecurity(rho=20), Infection(), [0.25] * 4, [7], ["rho"]),
    "breaks": (games.Lockdown(), Infection(), [0.9, 0.1, 0], [3], ["start", "end", "level"]),
    "no closed form": (
        without_closed_form(games.Epidemic()),
        Infection(),
        [0.9, 0.1, 0],
        [3],
        ["distancing_cost"],
    ),
    "a tiny outbreak": (games.Epidemic(T=40), Infection(), [1 - 1e-6, 1e-6, 0], [3], []),
    "by Newton's method": by_newton(26),
    "many states": (Crowd(n=100), Zero(), bump(Crowd(n=100)), [], ["congestion"]),
}
QUICK = ("smooth", "switches", "breaks")


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_the_gradient_matches_differences(name):
    game, cost, eta, kappa, names = CASES[name]
    d, k, t = len(eta), len(kappa), game.T * np.array([0, 0.13, 0.37, 0.71, 0.93, 1])
    weights = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 1, len(t), d)))

    def loss(x, **options):
        constants = dict(zip(names, x[d + k :], strict=True))
        options |= {"constants": constants, "times": t, "exploitability": False}
        results = mfgflow.solve(game, cost, x[:d], x[d : d + k] if k else None, **options)
        return (weights * torch.stack([results.u, results.mu])).sum()

    point = tensor([*eta, *kappa, *(getattr(game, name) for name in names)])
    (gradient,) = torch.autograd.grad(loss(point), point)
    axes = torch.eye(len(point), dtype=torch.float64)
    for move in (min(eta[:2]) * (axes[0] - axes[1]), *axes[d : d + k][:1], *axes[d + k :]):
        with torch.no_grad():
            ahead, behind = (loss(point + h * move, solver=TIGHT) for h in (2e-4, -2e-4))
        difference = (ahead - behind).item() / 4e-4
        assert (gradient @ move).item() == pytest.approx(difference, rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_game_so_stiff_that_rounding_limits_the_adjoint():
    game = Crowd(n=200)

    def loss(nu):
        results = mfgflow.solve(game, Zero(), bump(game), constants={"nu": nu})
        return results.u.square().sum() + results.mu.square().sum()

    loss(nu := tensor(0.05)).backward()
    assert nu.grad.item() == pytest.approx((loss(0.0501) - loss(0.0499)).item() / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_each_game_of_a_batch_gets_its_own_gradient():
    """They end on meshes of different sizes, and one of them does not count."""
    kappa, k_I = tensor([[0.5], [7], [9], [3.3]]), tensor(0.5)
    query = games.Cybersecurity(), Infection(), [0.25] * 4
    batch = mfgflow.solve(*query, kappa, constants={"k_I": k_I}).mu[:, -1, 0]
    by_kappa, by_k_I = torch.autograd.grad(batch @ batch.new_tensor([1, 1e-6, 0, 1]), (kappa, k_I))
    alone = [
        torch.autograd.grad(mfgflow.solve(*query, x, constants={"k_I": k_I}).mu[0, -1, 0], (x, k_I))
        for x in kappa
    ]
    assert by_kappa[1].item() == pytest.approx(1e-6 * alone[1][0].item(), rel=1e-4)
    assert by_kappa[2] == 0 and by_kappa[3].item() == pytest.approx(alone[3][0].item(), rel=1e-4)
    assert by_k_I.item() == pytest.approx(sum(alone[i][1] for i in (0, 3)).item(), rel=1e-4)


def test_the_gradient_in_time_in_an_empty_state_and_of_the_control():
    eta, t, b = tensor([1.0, 0]), tensor([30.0]), tensor(4.0)
    u = mfgflow.solve(Still(), LinearCongestion(), eta, [0, 0], times=t).u[0, 0, 1]
    by_eta, by_t = torch.autograd.grad(u, (eta, t))
    assert by_eta.tolist() == pytest.approx([0, 1]) and by_t.item() == pytest.approx(-1)

    def control(b):
        query = games.Quadratic(d=2), LinearCongestion(), [0.5, 0.5], [0, 1]
        return mfgflow.solve(*query, constants={"b": b}, control=True).control[0, 90, 0]

    difference = (control(4.001) - control(3.999)) / 0.002
    assert torch.autograd.grad(control(b), b)[0].item() == pytest.approx(
        difference.item(), rel=1e-4
    )


@dataclass
class Listed(Toll):
    @property
    def breaks(self):
        return self.opens, self.opens + self.lasts


@dataclass
class Literal(Toll):
    breaks = (3.3, 3.32)


class Threshold(games.Epidemic):
    def cost(self, control, mu):
        return super().cost(control, mu) + 0.01 * (mu > 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "options", "reason"),
    [
        (games.SIS(T=15), {}, "an equilibrium is mixed"),
        (games.Herding(), {"solver": Euler()}, "it is Euler's"),
        (games.SIS(), {"solver": Accurate(max_iterations=2), "strict": False}, "not converged"),
        (Toll(), {"constants": {"opens": tensor(3.0)}}, "List them in breaks"),
        (Literal(), {"constants": {"opens": tensor(3.3)}}, "as a property of the constants"),
        (Listed(), {"constants": {"lasts": tensor(0.0)}}, "keep any two of them apart"),
        (Threshold(), {}, "jumps as mu crosses a level"),
    ],
)
def test_a_gradient_that_would_be_wrong_is_refused_but_the_solve_is_not(game, options, reason):
    eta = tensor([0.4, 0.6, 0][: len(game.states)])
    results = mfgflow.solve(game, Zero(), eta, **options)
    with pytest.raises(InputError, match=f"This solve has no gradient.*{reason}"):
        results.u.sum().backward()


def test_jumps_that_stay_where_they_are_do_not_stand_in_the_way():
    rate = tensor(0.0)
    mfgflow.solve(Toll(), Zero(), [1, 0], constants={"discount_rate": rate}).u[0, 0, 0].backward()
    assert rate.grad.item() == pytest.approx(-50 * 0.02 * 3.31, rel=1e-5)


@pytest.mark.parametrize("eta", [[tensor(0.5), 0.5], {"a": tensor(0.5), "b": tensor(0.5)}])
def test_tensors_in_a_container_are_refused_since_their_gradient_would_be_lost(eta):
    with pytest.raises(InputError, match=r"eta holds several tensors.*torch\.stack"):
        mfgflow.solve(Toll(), Zero(), eta)


def test_a_second_or_a_forward_derivative_is_refused():
    def value(kappa):
        return mfgflow.solve(games.Quadratic(d=2), LinearCongestion(), [1, 0], kappa).u.sum()

    with pytest.raises(InputError, match="a second derivative"):
        torch.autograd.functional.hessian(value, tensor([0.0, 1]))
    with pytest.raises(InputError, match="no forward-mode derivative"):
        torch.func.jacfwd(value)(tensor([0.0, 1]))


def test_a_constant_that_math_reads_is_refused_a_gradient():
    @dataclass
    class Exponent(Still):
        s: float = 0.0

        def cost(self, a, mu):
            return math.exp(self.s) + a**2

    with pytest.raises(InputError, match="s cannot vary"):
        mfgflow.solve(Exponent(), Zero(), [1, 0], constants={"s": tensor(0.5)})
    eta = tensor([0.5, 0.5])
    assert mfgflow.solve(Exponent(), Zero(), eta, constants={"s": 0.5}).u.requires_grad
