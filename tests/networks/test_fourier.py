"""The Fourier neural operator, and its answers on other grids."""

import json
import sys
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch

import mfgflow
from mfgflow import InputError
from mfgflow.games import Crowd, Family, Linear, Pension, Quadratic, Savings
from mfgflow.games.grid import Grid
from mfgflow.networks import Fourier
from mfgflow.networks.fourier import _FourierLayers

COST = Linear(low=-0.3, high=0.3)
Gentle = partial(Crowd, nu=0.05, congestion=0.2, T=0.2)
SMALL = partial(Fourier, width=12, depth=2, modes=8, times=17)


def smooth_game(n):
    x = np.arange(n) / n
    eta = np.exp(0.5 * np.sin(2 * np.pi * x))
    return eta / eta.sum(), 0.1 * np.cos(2 * np.pi * x + 1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    data = {"n_samples": 100, "n_test": 4, "smoothness": 0.2}
    folder = tmp_path_factory.mktemp("fno") / "run"
    return mfgflow.train(Gentle(n=16), COST, network=SMALL, data=data, max_epochs=32, folder=folder)


@pytest.mark.slow
def test_it_learns_and_is_saved_as_real_tensors(run):
    assert run.metrics["test/rmse_u"] < run.metrics["baseline/affine_rmse_u"]
    weights = safetensors.torch.load_file(run.folder / "operator/weights.safetensors")
    assert all(x.is_floating_point() for x in weights.values())
    assert (
        json.loads((run.folder / "operator/operator.json").read_text())["network"]["kind"] == "fno"
    )
    checkpoint = torch.load(run.folder / "checkpoints/last.ckpt", weights_only=True)
    assert checkpoint["mfgflow"]["format_version"] == 4
    game = smooth_game(16)
    assert torch.equal(mfgflow.load(run.folder).u(*game), run.operator.u(*game))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_on_a_finer_grid_it_is_off_by_little_more_than_the_two_grids_differ(run, tmp_path):
    coarse, fine = (mfgflow.solve(Gentle(n=n), COST, *smooth_game(n)).u for n in (16, 48))
    mfgflow.load(run.folder).on(Gentle(n=48)).save(tmp_path)
    u = mfgflow.load(tmp_path).predict(*smooth_game(48)).u
    at_home = run.operator.u(*smooth_game(16))
    error, gap = ((x - coarse).abs().max() for x in (at_home, fine[..., ::3]))
    assert (u[..., ::3] - at_home).abs().max() < error / 2
    assert (u - fine).abs().max() < gap + 1.5 * error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"congestion": 2}, "congestion = 0.2"),
        ({"potential": [1.0] * 32}, "potential is another function"),
        ({"potential": np.array(Crowd(n=32).potential) + 0.2}, "potential is another function"),
        ({"potential": Crowd(n=32).potential + np.eye(32)[5]}, "potential is another function"),
        ({"exits": [(0.4, 0.6)]}, "exits = "),
        ({"walls": True}, "only in its number of points"),
    ],
)
def test_another_game_is_refused(run, other, message):
    with pytest.raises(InputError, match=message):
        run.operator.on(Gentle(n=32, **other))


@pytest.mark.slow
def test_it_exports_and_has_a_forward_derivative(run):
    eta, kappa = map(torch.from_numpy, smooth_game(16))
    t, operator = torch.tensor([0, 0.1], dtype=torch.float64), run.operator
    exported = operator.export().module()(operator.domain.parameters(eta, kappa), t)
    assert exported == pytest.approx(operator.u(eta, kappa, times=t), abs=1e-6)
    ways = torch.func.jacfwd, torch.func.jacrev
    forward, backward = (way(lambda x: operator.u(eta, x, times=t))(kappa) for way in ways)
    assert forward == pytest.approx(backward, abs=1e-5)


@pytest.mark.parametrize(
    ("game", "cost", "vary"),
    [
        (Crowd(n=6, dims=2, walls=True, obstacles=[[[0.3, 0.5], [0, 0.5]]]), COST, {"nu": (0, 1)}),
        (Crowd(n=7), COST, {"potential": (-1, 1)}),
        (Savings(n=5), Pension(), {}),
    ],
    ids=["room", "potential", "layers"],
)
def test_every_input_reaches_every_state(game, cost, vary):
    family = Family(game, cost, vary)
    network, games = SMALL(family.domain), family.draw(np.random.default_rng(0), 30)
    t = network.label_times()
    network.fit_outside(games, t, torch.randn(30, len(t), family.domain.d).double())
    slopes = torch.autograd.functional.jacobian(lambda x: network(x[None], t[:1])[0, 0], games[0])
    assert slopes.shape == (family.domain.d, family.domain.size) and (slopes != 0).all()


def layers_on(rows, points, modes):
    """The same weights on any torus."""
    torch.manual_seed(0)
    return _FourierLayers(Grid((rows, points), periodic=True), 1, 2, modes, 4, 1, "gelu")


@pytest.mark.parametrize("modes", [7, 8])
@pytest.mark.parametrize(("rows", "points"), [(5, 5), (5, 6), (6, 5), (15, 15), (15, 10)])
def test_the_spectral_layer_maps_a_wave_alike_on_odd_and_even_grids(rows, points, modes):
    def image(rows, points):
        x, y = torch.meshgrid(
            *(2 * np.pi * torch.arange(n) / n for n in (rows, points)), indexing="ij"
        )
        waves = torch.stack([1 + 0 * x, x.sin(), (2 * x - y).cos(), (x + 2 * y).sin()])
        return layers_on(rows, points, modes)._convolutions[0](waves[None]).detach()

    assert image(rows, points) == pytest.approx(
        image(4 * rows, 4 * points)[..., ::4, ::4], abs=1e-5
    )


@pytest.mark.parametrize("modes", [7, 8])
@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("shape", [(5,), (12,), (4, 4), (5, 6), (6, 5), (7, 7), (12, 9), (13, 12)])
def test_weights_without_offsets_mean_what_they_mean_in_the_library(
    shape, walls, modes, monkeypatch
):
    def layers():
        return _FourierLayers(Grid(shape, periodic=not walls), 1, 2, modes, 4, 2, "gelu")

    ours, x = layers(), torch.randn(3, np.prod(shape), 1)
    monkeypatch.setattr("mfgflow.networks.fourier._Convolution", lambda stock: stock)
    stock = layers()
    ours.load_state_dict(dict(stock.named_parameters()))
    assert ours(x).detach() == pytest.approx(stock(x).detach(), abs=1e-6)


def torus_error(operator, n):
    """The RMSE in u of a few smooth games on the n by n torus."""
    x, y = 2 * np.pi * Gentle(n=n, dims=2).grid.coordinates
    phases = np.arange(4)[:, None]
    eta = np.exp(0.5 * np.sin(x + phases) + 0.3 * np.cos(y - phases))
    games = eta / eta.sum(1, keepdims=True), 0.1 * np.cos(x + y + 2 * phases)
    true = mfgflow.solve(Gentle(n=n, dims=2), COST, *games).u
    return float((operator.on(Gentle(n=n, dims=2)).u(*games) - true).square().mean().sqrt())


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 9])
def test_it_is_as_accurate_on_odd_grids_as_on_even_ones(n, tmp_path):
    data = {"n_samples": 60, "n_test": 2, "n_corners": 1, "smoothness": 0.25}
    options = {"network": SMALL, "data": data, "finish": None, "max_epochs": 30}
    run = mfgflow.train(Gentle(n=n, dims=2), COST, folder=tmp_path / "run", **options)
    errors = [torus_error(mfgflow.load(run.folder), points) for points in (7, 8, 9, 10)]
    assert max(errors) < 1.5 * min(errors), errors


def test_what_it_needs_is_named(trained, monkeypatch):
    with pytest.raises(InputError, match="needs a game with a grid"):
        Fourier(Family(Quadratic(), COST).domain)
    with pytest.raises(InputError, match="Only network=fno"):
        mfgflow.load(trained).on(Quadratic(d=6))
    monkeypatch.setitem(sys.modules, "neuralop.models", None)
    with pytest.raises(InputError, match=r"\[fno\]"):
        Fourier(Family(Crowd(n=8), COST).domain)
