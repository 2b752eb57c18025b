"""The estimate of a solution's whole error, against its true error."""

import pytest
import torch

import mfgflow
from mfgflow import MfgflowWarning
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.games import SIS, Family, Zero
from mfgflow.solver import Accurate
from mfgflow.solver.newton import verification
from support import crowd, linear_games, reference
from support.linear_games import HARD, drawn, gaps_by_scipy

pytestmark = pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")


@pytest.mark.parametrize("name", ["d3", "clipped_rates", "undamped_picard_cycles"])
def test_against_reference_equilibria_at_a_rough_accuracy(name):
    case, rough = reference.QUADRATIC[name], Accurate(accuracy=1e-3, tolerance=1e-4)
    results = mfgflow.solve(*reference.arguments(case), solver=rough, times=case["t"])
    assert 1e-7 < max(reference.errors(results, case)) < 2 * results.error_estimate < 2e-2


def test_against_a_reference_crowd_at_a_rough_accuracy():
    case, rough = crowd.CROWDS["crowd_50"], Accurate(accuracy=1e-2, tolerance=1e-4)
    results = mfgflow.solve(*crowd.arguments(case), solver=rough, times=case["t"])
    assert 2e-7 < crowd.largest_error(results, case) < results.error_estimate < 1e-1


@pytest.mark.parametrize("seed", [1, 2, 5, 8, 26, 29, 35, 39])
def test_against_tight_solves_of_drawn_games(seed):
    """Picard iteration solves the first four, of which two are bang-bang, and Newton the rest."""
    query, tight = (
        linear_games.arguments(drawn(seed, 2 + seed % 7)),
        Accurate(accuracy=1e-8, tolerance=1e-9),
    )
    found, true = (mfgflow.solve(*query, solver=x, times=501) for x in (Accurate(), tight))
    error = max((found.u - true.u).abs().max(), (found.mu - true.mu).abs().max())
    assert found.error_estimate / 100 < error < 2 * found.error_estimate < 2e-5


@pytest.mark.slow
def test_a_game_whose_control_amplifies_errors_against_scipy():
    results = mfgflow.solve(*linear_games.arguments(HARD["sensitive"]), times=100_001)
    assert max(gaps_by_scipy(HARD["sensitive"], results)) < 1e-5


def test_an_error_that_cannot_be_bounded_gets_a_warning(monkeypatch, tmp_path):
    monkeypatch.setattr(verification, "most_elements", lambda problem: 1)
    with pytest.warns(MfgflowWarning, match="Game 1 converged, but may be off by an unknown"):
        results = mfgflow.solve(SIS(smooth=0.1), Zero(), [0.4, 0.6])
    assert results.converged and results.error_estimate == torch.inf
    settings = DataSettings(n_samples=3, cache_dir=tmp_path)
    sampler = Sampler(Family(SIS(smooth=0.1), Zero()), settings, torch.device("cpu"))
    with pytest.warns(MfgflowWarning, match="of 2 train games converged, but may be off"):
        list(sampler.blocks("train", Accurate()))
