import numpy as np
import pytest
import torch

import mfgflow
from mfgflow.games import Cybersecurity, Family, Infection, LinearCongestion, Quadratic
from mfgflow.networks import KINDS, MLP, Equivariant, ResNet, linear
from mfgflow.runs.description import describe

BUILT_IN = ["mlp", "resnet", "fixed_grid", "basis", "equivariant"]
FAMILY = Family(Quadratic(d=4), LinearCongestion(), {"b": [2, 6]})


def prepared(kind):
    torch.manual_seed(0)
    network = KINDS[kind](FAMILY.domain)
    parameters = FAMILY.draw(np.random.default_rng(0), 60)
    eta, kappa, b = FAMILY.domain.split(parameters)
    t = FAMILY.domain.times(11) if network.label_times() is None else network.label_times()
    u = mfgflow.solve(FAMILY.game, FAMILY.terminal_cost, eta, kappa, constants={"b": b}, times=t).u
    network.prepare(parameters, t, u)
    return network, parameters, t, u


@pytest.mark.parametrize("kind", BUILT_IN)
def test_the_cores_loss_is_the_error_in_u_and_reaches_every_weight(kind):
    network, parameters, t, u = prepared(kind)
    inputs, targets = network.encode(parameters, t, u)
    loss = torch.nn.functional.mse_loss(network.core(inputs), targets)
    loss.backward()
    assert all(weight.grad.abs().max() > 0 for weight in network.parameters())
    error = (network(parameters, t) - u).square().mean()
    assert (loss * network.unit**2).item() == pytest.approx(error.item(), rel=1e-3)


@pytest.mark.parametrize("kind", BUILT_IN)
def test_a_saved_network_predicts_the_same(kind, tmp_path):
    operator = mfgflow.Operator(prepared(kind)[0], describe(FAMILY))
    operator.save(tmp_path)
    query = {
        "eta": [0.1, 0.2, 0.3, 0.4],
        "kappa": [0, 1, 0.5, 0.2],
        "constants": {"b": 3},
        "times": [0, 0.123, 1],
    }
    assert torch.equal(mfgflow.load(tmp_path).u(**query), operator.u(**query))


def test_shared_weights_commute_with_relabelling():
    network, parameters, t, _ = prepared("equivariant")
    order = [2, 0, 3, 1]
    relabelled = parameters[:, [*order, *(4 + x for x in order), 8]]
    assert (network(relabelled, t) - network(parameters, t)[..., order]).abs().max() < 1e-8


def test_shared_weights_are_refused_without_symmetry():
    with pytest.raises(mfgflow.InputError, match="Cybersecurity does not treat all states alike"):
        Equivariant(Family(Cybersecurity(), Infection()).domain)


def test_weight_norm_by_hand():
    network = MLP(FAMILY.domain, width=2, depth=2)
    for layer, value in zip(network.core[::2], (-0.5, 0.1, 3.0), strict=True):
        torch.nn.init.constant_(layer.weight, value)
        torch.nn.init.constant_(layer.bias, value)
    assert network.weight_norm() == pytest.approx(6 * (11 * 0.5) * 1)
    assert ResNet(FAMILY.domain).weight_norm() is None


def test_chebyshev_polynomials_match_numpy():
    x = torch.linspace(0, 1, 7, dtype=torch.float64)
    assert np.allclose(
        linear.chebyshev(x, 70), np.polynomial.chebyshev.chebvander(2 * x.numpy() - 1, 69)
    )


def test_moments_learn_a_function_of_the_mean_from_fewer_games_than_states():
    family = Family(mfgflow.games.Savings(), mfgflow.games.Pension())
    network = mfgflow.networks.best_for(family.domain, affine_first=True, outputs=1)
    assert network.kind == "moments"
    network = mfgflow.networks.Moments(family.domain, affine_first=True)
    games, t = family.draw(np.random.default_rng(0), 40), network.label_times()
    capital = games[:, :200] @ torch.from_numpy(family.game.grid.coordinates[0])
    u = ((capital + games[:, 200])[:, None] * t)[..., None].expand(-1, -1, 200)
    network.fit_outside(games[:30], t, u[:30])
    assert (network(games[30:], t) - u[30:]).abs().max() < 1e-6 * u.max()
