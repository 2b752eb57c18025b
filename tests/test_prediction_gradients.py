"""A prediction's gradient is refused where it goes through the game and would be wrong."""

import copy
from dataclasses import dataclass

import pytest
import torch

import mfgflow
from mfgflow import InputError
from mfgflow.games import Linear
from support.triangle import (
    ETA,
    Bisected,
    Triangle,
    Undetached,
    difference,
    tensor,
    with_congestion,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("undrawn"),
    pytest.mark.filterwarnings("ignore::mfgflow.errors.OutsideTraining"),
]
KAPPA = [0.9, 0.5, 0.1]


def operator_of(game, **options):
    quick = {"n_samples": 40, "max_epochs": 2, "finish": None, "enable_progress_bar": False}
    return mfgflow.train(game, Linear(), **quick, **options).operator


def test_a_right_game_has_every_derivative():
    operator = operator_of(Triangle())

    def mass(kappa):
        return operator.predict(ETA, kappa).mu[0, -1, 0]

    kappa, axis = tensor(KAPPA), torch.eye(3, dtype=torch.float64)[0]
    expected = difference(lambda x: mass(kappa + x * axis), 0.0)
    assert torch.autograd.grad(mass(kappa), kappa)[0][0].item() == pytest.approx(expected, rel=1e-3)
    assert torch.func.jacrev(mass)(kappa)[0].item() == pytest.approx(expected, rel=1e-3)


def test_only_what_goes_through_a_hidden_slope_is_refused():
    operator, kappa = operator_of(Bisected()), tensor(KAPPA)
    results = operator.predict(ETA, kappa, control=True, rates=True)
    (expected,) = torch.autograd.grad(operator.u(ETA, kappa).sum(), kappa)
    assert torch.allclose(torch.autograd.grad(results.u.sum(), kappa)[0], expected)
    for name in ("mu", "control", "rates"):
        with pytest.raises(InputError, match=rf"predicted {name} .*Bisected\.best_control"):
            getattr(results, name).square().sum().backward()
    with pytest.raises(InputError, match=r"Bisected\.best_control"):
        torch.func.jacrev(lambda x: operator.predict(ETA, x).mu[0, -1])(kappa)


def test_numpy_on_a_tracked_tensor_is_the_same_refusal():
    with pytest.raises(InputError, match=r"no gradient.*Undetached\.rates"):
        operator_of(Undetached()).predict(ETA, tensor(KAPPA))


class Detached(Triangle):
    def best_control(self, u, mu):
        return (-self.gains(u)).clamp(0, 3).detach()


@pytest.mark.parametrize("options", [{"network": "graph"}, {"target": "master_field"}], ids=str)
def test_a_value_that_goes_through_the_game_is_refused(options):
    operator = operator_of(Detached(), **options)
    with pytest.raises(InputError, match=r"predicted u .*Detached\.best_control"):
        operator.u(ETA, tensor(KAPPA)).sum().backward()


def test_a_graph_network_keeps_its_derivatives_for_a_right_game():
    operator = operator_of(Triangle(), network="graph")

    def value(kappa):
        return operator.u(ETA, kappa)[0, 0, 0]

    kappa = tensor(KAPPA)
    (gradient,) = torch.autograd.grad(value(kappa), kappa)
    axis = torch.eye(3, dtype=torch.float64)[0]
    expected = difference(lambda x: value(kappa + x * axis), 0.0)
    assert gradient[0].item() == pytest.approx(expected, rel=1e-3)
    assert torch.autograd.functional.hessian(value, kappa).any()


@dataclass
class Opening(Triangle):
    def rates(self, control, mu, t):
        return control + 0.5 * (t > self.k / 2)


def test_a_jump_that_moves_refuses_only_the_gradient_in_its_constant():
    operator, kappa = operator_of(Opening(), vary={"k": (0.8, 1.2)}), tensor(KAPPA)
    operator.predict(ETA, kappa, constants={"k": 1.0}).mu[0, -1, 0].backward()
    assert kappa.grad.abs().max() > 0.01
    results = operator.predict(ETA, KAPPA, constants={"k": tensor(1.0)})
    with pytest.raises(InputError, match=r"predicted mu has no gradient.*List them in breaks"):
        results.mu[0, -1, 0].backward()


@pytest.mark.parametrize("network", ["auto", "graph"])
def test_a_game_with_a_parameter_trains_and_refuses_only_that_gradient(network):
    theta, kappa = tensor(0.0), tensor(KAPPA)
    weight = theta.exp()
    operator = operator_of(with_congestion(lambda mu: 2 * weight * mu), network=network)
    assert theta.grad is None
    mass = operator.predict(ETA, kappa).mu[0, -1, 0]
    assert torch.autograd.grad(mass, kappa, retain_graph=True)[0].abs().max() > 0.01
    with pytest.raises(InputError, match="A prediction has no gradient in a tensor that Own"):
        mass.backward()


def test_a_break_that_hides_its_slope_is_refused():
    class Stepped(Triangle):
        breaks = property(lambda self: (torch.as_tensor(self.k, dtype=torch.float64).detach() / 2,))

        def rates(self, control, mu, t):
            return control + 1.0 * (t > self.k / 2)

    operator = operator_of(Stepped(), vary={"k": (0.5, 1.5)})
    with pytest.raises(InputError, match=r"predicted mu .*Stepped\.breaks depends on k"):
        operator.predict(ETA, KAPPA, constants={"k": tensor(1.0)}).mu[0, -1, 0].backward()


def test_a_graph_network_has_forward_mode():
    operator, kappa = operator_of(Triangle(), network="graph"), tensor(KAPPA).detach()
    unused = copy.deepcopy(operator)

    def value(kappa, operator=operator):
        return operator.u(ETA, kappa)[0, 0].square().sum()

    expected = torch.autograd.functional.jacobian(value, kappa)
    assert torch.allclose(torch.func.jacfwd(value)(kappa), expected)
    assert torch.allclose(torch.func.jacrev(value)(kappa), expected)
    second = torch.autograd.functional.hessian(value, kappa)
    assert torch.allclose(torch.func.hessian(value)(kappa), second, atol=1e-5)
    assert torch.allclose(torch.func.jacfwd(value)(kappa, unused), expected)
