"""Vector constants, and several populations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import mfgflow
from mfgflow import Game, InputError, Population, Vector, solve
from mfgflow.games import AgeEpidemic, Epidemic, Family, Infection, Linear, Zero
from support import scipy_bvp


@dataclass
class Town(Game):
    rent: Vector = (0.1, 0.4, 0.3)
    levels: "mfgflow.Vector" = (1.0, 2.0)
    effort: float = 1.0

    states = ("a", "b", "c")
    jumps = (("a", "b"), ("b", "c"), ("c", "a"))
    control_bounds, breaks = (0.0, 2.0), (0.5,)

    def best_control(self, u, mu):
        return (-self.gains(u) / self.effort).clamp(0, 2)

    def rates(self, control, mu):
        return control

    def cost(self, control, mu, t):
        level = torch.where(t < 0.5, self.levels[0], self.levels[1])
        return self.effort * control**2 / 2 + level * self.rent + mu


@pytest.mark.filterwarnings("error")
def test_a_batch_of_vectors_is_its_single_games():
    rents = np.array([[0.1, 0.4, 0.3], [1, 0, 2], [1, 2, 0]])
    batch = solve(Town(), Zero(), [1, 0, 0], constants={"rent": rents, "levels": [3, 1]})
    for game, rent in enumerate(rents):
        alone = solve(Town(rent=rent, levels=[3, 1]), Zero(), [1, 0, 0])
        assert (batch.u[game] - alone.u[0]).abs().max() < 1e-6


def test_the_gradient_in_a_vector():
    """Nobody gains by moving, so u(0) is the integral of the rent and the mass."""
    levels = torch.tensor([1.0, 2.0], requires_grad=True)
    results = solve(Town(rent=(2, 2, 2)), Zero(), [1 / 3] * 3, constants={"levels": levels})
    results.social_cost.backward()
    assert results.social_cost.item() == pytest.approx(3 + 1 / 3)
    assert levels.grad.tolist() == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["basis", "graph"])
def test_an_operator_of_a_vector(network, tmp_path, undrawn):
    options = {"n_samples": 300, "max_epochs": 20, "data": {"n_test": 8}, "network": network}
    vary = {"rent": (0, 1), "effort": (1, 2)}
    run = mfgflow.train(Town(), Zero(), vary=vary, folder=tmp_path, **options)
    assert run.metrics["test/rmse_u"] < run.metrics["baseline/affine_rmse_u"] / 2
    constants = {"rent": [0.9, 0.1, 0.5], "effort": 1.5}
    learned = mfgflow.load(tmp_path, Town).predict([0.5, 0.3, 0.2], constants=constants)
    assert (
        learned.u - solve(Town(), Zero(), [0.5, 0.3, 0.2], constants=constants).u
    ).abs().max() < 0.03
    with pytest.warns(mfgflow.MfgflowWarning, match=r"rent in \[0, 1\]"):
        run.operator.u([1, 0, 0], constants=constants | {"rent": [0, 0, 2]})


def test_wrong_vectors_are_refused():
    class Pooled(Town):
        def cost(self, control, mu, t):
            return super().cost(control, mu, t) + self.rent.mean()

    with pytest.raises(InputError, match="flatten"):
        Town(rent=[[1, 2], [3, 4]])
    with pytest.raises(InputError, match="has labels"):
        Town(rent=pd.Series({"c": 1, "a": 0, "b": 0}))
    with pytest.raises(InputError, match="rent needs 3"):
        solve(Town(), Zero(), [1, 0, 0], constants={"rent": [1, 2]})
    with pytest.raises(InputError, match="another answer"):
        Family(Pooled(), Zero(), {"rent": (0, 1)})


def test_one_population_cut_into_equal_ones_gives_the_same_answer():
    cut = AgeEpidemic(T=10, beta=1, gamma=0.3, w=4, sick=[1] * 3, contacts=[1 / 3] * 9)
    whole = solve(Epidemic(), Infection(), [0.9, 0.1, 0], 2)
    parts = solve(cut, Infection(), [0.3, 0.1 / 3, 0] * 3, 2)
    assert (parts.u - whole.u.repeat(1, 1, 3)).abs().max() < 1e-6
    assert (3 * parts.mu - whole.mu.repeat(1, 1, 3)).abs().max() < 1e-6


def test_the_age_epidemic_against_its_equations_in_scipy():
    game = AgeEpidemic(T=8)
    contacts, sick = np.reshape(game.contacts, (3, 3)), np.array(game.sick)[:, None]

    def slopes(u, mu):
        risk, gain = 0.25 * contacts @ (3 * mu[1::3]), u[1::3] - u[::3]
        a = np.clip(1 - risk * gain / 3, 0.1, 1)
        ill, well = a * risk * mu[::3], 0.12 * mu[1::3]
        du = [1.5 * (1 - a) ** 2 + a * risk * gain, sick - 0.12 * u[1::3], 0 * a]
        return -np.stack(du, 1).reshape(9, -1), np.stack([-ill, ill - well, well], 1).reshape(9, -1)

    eta = np.array([0.8, 0.2, 0, 0.9, 0.1, 0, 1, 0, 0]) / 3
    results = solve(game, Zero(), eta)
    u, mu = scipy_bvp.equilibrium(slopes, np.zeros_like, eta, 8, 1e-7)(results.t.numpy())
    assert (
        abs(results.u[0].numpy() - u).max() < 1e-6 and abs(results.mu[0].numpy() - mu).max() < 1e-6
    )


@pytest.mark.parametrize("weights", [None, [50, 1, 0] * 3])
def test_draws_and_corners_keep_the_shares(weights):
    family, rng = Family(AgeEpidemic(), Infection(), {"sick": (0, 4)}), np.random.default_rng(0)
    corners = family.corners(rng, 50, weights)
    for games in (family.draw(rng, 50, 0.5, weights), corners):
        assert games.shape == (50, 13) and games[:, :9].std(0).max() > 0.005
        assert (games[:, :9].view(50, 3, 3).sum(2) - 1 / 3).abs().max() < 1e-12
    assert weights or ((corners[:, :9] > 0).sum(1) == 3).all()


def test_wrong_populations_are_refused():
    with pytest.raises(InputError, match="'young' the mass 0.5"):
        solve(AgeEpidemic(), Zero(), [0.5, 0, 0, 0.25, 0, 0, 0.25, 0, 0])
    wrong = {
        "sum to 0.9": [Population("all", 0.9, ("a", "b", "c"))],
        "exactly one": [Population("all", 1, ("a", "b"))],
        "leaves a population": [Population("x", 0.5, ("a",)), Population("y", 0.5, ("b", "c"))],
    }
    for cause, populations in wrong.items():
        with pytest.raises(InputError, match=cause):
            type("Wrong", (Town,), {"populations": populations})()


def test_shares_cannot_vary():
    @dataclass
    class Aging(AgeEpidemic):
        old: float = 0.2

        @property
        def populations(self):
            shares = 0.5 - self.old, 0.5, self.old
            return [
                x._replace(share=y) for x, y in zip(AgeEpidemic.populations, shares, strict=True)
            ]

    with pytest.raises(InputError, match="shares of the populations are fixed"):
        Family(Aging(), Linear(), {"old": (0.1, 0.3)})
