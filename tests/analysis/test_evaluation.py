"""The metrics of errors that are known by hand."""

import pytest
import torch

import mfgflow
from mfgflow.analysis.evaluation import evaluate, paper_losses
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.games import Family, LinearCongestion, Quadratic
from mfgflow.networks import MLP
from mfgflow.runs.description import describe
from mfgflow.solver import Accurate


def test_the_papers_losses_of_a_known_error():
    """The uniform game's u is known in closed form; this network gives that plus (3, 0.2, 0)."""

    class Offset(MLP):
        def forward(self, parameters, t):
            exact = 0.5 + (2 - t.expand(len(parameters), -1)[..., None]) / 3
            return exact + torch.tensor([3.0, 0.2, 0])

    class Uniform(Family):
        def draw(self, rng, count, edge_share=0):
            return torch.tensor([1 / 3] * 3 + [0.5] * 3, dtype=torch.float64).repeat(count, 1)

    family = Uniform(Quadratic(), LinearCongestion())
    operator = mfgflow.Operator(Offset(family.domain), describe(family))
    sampler = Sampler(family, DataSettings(n_samples=10, n_test=7), torch.device("cpu"))
    found = evaluate(operator, sampler, Accurate()).metrics
    each = (3 - 0.5) + 0.2**2 / 2  # smooth L1 is linear above one, and quadratic below
    assert found["test/paper_loss_entries"] == pytest.approx(7 * each)
    assert found["test/paper_loss_samples"] == pytest.approx(7 * each / 3)
    assert found["test/rmse_u"] == pytest.approx(((9 + 0.04) / 3) ** 0.5)
    assert found["test/max_u"] == pytest.approx(3)


def test_the_three_readings_of_the_papers_loss():
    errors = torch.tensor([[0.5, 0], [-3, 1], [0, 2]])  # losses of 0.125, 0; 2.5, 0.5; 0, 1.5
    assert paper_losses(errors, batch_size=2) == {
        "test/paper_loss_entries": 4.625,
        "test/paper_loss_samples": 0.0625 + 1.5 + 0.75,
        "test/paper_loss_batches": 3.125 / 4 + 0.75,
    }


def test_a_run_whose_errors_are_not_finite_fails(monkeypatch, undrawn):
    monkeypatch.setattr("mfgflow.analysis.evaluation.Errors.max", float("nan"))
    with pytest.raises(mfgflow.ConvergenceError, match="test/max_u is not finite"):
        mfgflow.train(mfgflow.games.Quadratic(), mfgflow.games.Linear(), n_samples=20, max_epochs=2)
