import numpy as np
import pytest
import torch

import mfgflow
from mfgflow.data.fields import gaussian_fields
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.games import Crowd, Family, Grid, Linear, Quadratic


@pytest.mark.parametrize(
    "grid", [Grid(40, periodic=True), Grid(40), Grid((12, 9), periodic=(True, False))]
)
def test_the_covariance_of_a_field(grid):
    fields = gaussian_fields(grid, 0.1, np.random.default_rng(0), 20_000)
    gaps = abs(grid.coordinates - grid.coordinates[:, :1])
    gaps = np.where(np.array(grid.periodic)[:, None], np.minimum(gaps, 1 - gaps), gaps)
    true = np.exp(-(gaps**2).sum(0) / (2 * 0.1**2))
    assert abs(fields[:, 0] @ fields / len(fields) - true).max() < 0.04


def test_a_seed_gives_the_same_function_on_a_finer_grid():
    coarse, fine = (gaussian_fields(Grid(n), 0.1, np.random.default_rng(0), 3) for n in (11, 41))
    assert abs(coarse - fine[:, ::4]).max() < 1e-12


def test_eta_kappa_and_a_potential_are_smooth_unless_that_is_turned_off(tmp_path):
    family = Family(Crowd(T=0.01), Linear(), {"potential": (-1, 1), "congestion": (0, 1)})

    def roughness(smoothness):
        settings = DataSettings(n_samples=4, n_test=2, smoothness=smoothness, cache_dir=tmp_path)
        (block,) = Sampler(family, settings, torch.device("cpu")).blocks(
            "test", mfgflow.solver.Euler()
        )
        assert not family.domain.outside(block.parameters)
        return {name: x.mean() for name, x in family.domain.roughness(block.parameters).items()}

    smooth, rough = roughness(None), roughness(0)
    assert [*smooth] == ["eta", "kappa", "potential"]
    assert all(smooth[name] < rough[name] / 10 for name in smooth)


@pytest.mark.parametrize(
    ("game", "cause"), [(Quadratic(), "needs a game with a grid"), (Crowd(), "below the grid")]
)
def test_a_smoothness_that_means_nothing_is_refused(game, cause):
    with pytest.raises(mfgflow.InputError, match=cause):
        DataSettings.of({"smoothness": 1e-4}, Family(game, Linear()))


@pytest.mark.slow
def test_an_operator_of_a_stiff_crowd(tmp_path, undrawn):
    game, cost = Crowd(n=16, nu=0.5), Linear(low=-0.6, high=0.6)
    data = {"n_test": 4, "smoothness": 0.15, "check_uniqueness": False}
    run = mfgflow.train(game, cost, n_samples=50, data=data, max_epochs=4, folder=tmp_path)
    assert run.metrics["test/rmse_u"] < min(3e-4, run.metrics["baseline/affine_rmse_u"] / 10)

    operator, x = mfgflow.load(tmp_path), 2 * np.pi * game.grid.coordinates[0]
    eta, kappa = (1 + np.sin(x) / 2) / 16, torch.tensor(0.2 * np.cos(x), requires_grad=True)
    slopes = [
        torch.autograd.grad(u[0, 80, 3], kappa)[0]
        for u in (operator.u(eta, kappa), mfgflow.solve(game, cost, eta, kappa).u)
    ]
    # The operator has seen smooth functions only, so its gradient holds along those.
    smooth = torch.from_numpy(np.stack([np.sin(x), np.cos(x), 1 + 0 * x]))
    assert (smooth @ (slopes[0] - slopes[1])).abs().max() < 0.01
    program, row = operator.export().module(), operator.domain.parameters(eta, kappa.detach())
    assert torch.allclose(program(row, operator.domain.times(101)), operator.u(eta, kappa))
    with pytest.warns(mfgflow.MfgflowWarning, match="eta is far rougher"):
        operator.u(np.eye(16)[0], kappa)
