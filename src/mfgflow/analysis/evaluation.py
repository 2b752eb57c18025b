"""The errors of an operator on unseen games."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfgflow.data.sampler import Block, Sampler
from mfgflow.games.domain import Domain
from mfgflow.networks.linear import with_one
from mfgflow.operator import Operator
from mfgflow.results import Results
from mfgflow.solver import Accurate, Solver
from mfgflow.solver.paths import as_distribution

_SHOWN_GAMES = 3


@dataclass
class Evaluation:
    metrics: dict[str, float]
    true: Results
    """The first few test games, solved."""
    learned: Results
    """The same games, predicted."""
    errors: dict[str, "Errors"]
    """The errors in u and in mu."""


class Errors:
    """Absolute errors at each time, gathered over blocks of games."""

    def __init__(self) -> None:
        self.count = 0
        self.total = self.squares = self.largest = torch.zeros((), dtype=torch.float64)

    def add(self, learned: Tensor, true: Tensor) -> None:
        error = (learned.cpu() - true).abs()
        self.count += error[:, 0].numel()
        self.total = self.total + error.sum((0, 2))
        self.squares = self.squares + error.square().sum((0, 2))
        self.largest = self.largest.maximum(error.amax((0, 2)))

    @property
    def rmse(self) -> float:
        return float((self.squares.mean() / self.count).sqrt())

    @property
    def max(self) -> float:
        return float(self.largest.max())


def scoring_times(domain: Domain) -> Tensor:
    """Both ends, and 100 equally spaced times that lie on no training grid."""
    inner = (torch.arange(100, dtype=torch.float64) + 0.437) / 100
    return domain.T * torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)])


class Evaluator:
    """Scores whole trajectories against the accurate solver, whatever made the labels."""

    @torch.no_grad()
    def __init__(self, operator: Operator, sampler: Sampler, label_solver: Solver) -> None:
        self.operator, self.sampler, self.label_solver = operator, sampler, label_solver
        self.t = scoring_times(operator.domain)
        self.affine = _affine_fit(operator, sampler, label_solver, self.t)
        self.u, self.mu, self.baseline = Errors(), Errors(), Errors()
        self.scores: list[Tensor] = []
        self.moments: list[Tensor] = []
        self.shown: list[Results] = []

    @torch.no_grad()
    def add(self, block: Block) -> None:
        """Score a block of test games."""
        assert block.mu is not None
        operator, domain, t = self.operator, self.operator.domain, self.t
        true_u, true_mu = (
            y.permute(1, 2, 0) for y in (block.u.at(t), as_distribution(block.mu.at(t)))
        )
        learned = operator.predict(
            **_arguments(domain, block.parameters), times=t, exploitability=True
        )
        assert learned.mu is not None and learned.exploitability is not None
        self.u.add(learned.u, true_u)
        self.mu.add(learned.mu, true_mu)
        features = with_one(operator.network.centred(block.parameters))
        self.baseline.add((features @ self.affine).view_as(true_u), true_u)
        self.scores.append(learned.exploitability.cpu())
        self.moments.append(torch.stack([true_u.mean((1, 2)), true_u.square().mean((1, 2))], 1))
        for values in [] if self.shown else [(true_u, true_mu), (learned.u, learned.mu)]:
            first_u, first_mu = (y[:_SHOWN_GAMES].cpu().clone() for y in values)
            self.shown.append(Results(t, domain.states, first_u, first_mu))

    @torch.no_grad()
    def conclude(self) -> Evaluation:
        """The metrics of the games that were added, and of the corners."""
        operator, edge, scores = self.operator, Errors(), torch.cat(self.scores)
        for block in self.sampler.blocks("edge", Accurate()):
            predicted = operator.u(**_arguments(operator.domain, block.parameters), times=self.t)
            edge.add(predicted, block.u.at(self.t).permute(1, 2, 0))
        mean, square = torch.cat(self.moments).mean(0).tolist()
        metrics = {
            "test/rmse_u": self.u.rmse,
            "test/max_u": self.u.max,
            "test/std_u": max(square - mean**2, 0) ** 0.5,
            "test/edge_max_u": edge.max,
            "test/rmse_mu": self.mu.rmse,
            "test/max_mu": self.mu.max,
            "test/exploitability": float(scores.mean()),
            "test/max_exploitability": float(scores.max()),
            **_paper_losses(operator, self.sampler, self.label_solver),
            "baseline/affine_rmse_u": self.baseline.rmse,
        }
        if (norm := operator.network.weight_norm()) is not None:
            metrics["network/weight_norm"] = norm
        return Evaluation(metrics, self.shown[0], self.shown[1], {"u": self.u, "mu": self.mu})


def evaluate(operator: Operator, sampler: Sampler, label_solver: Solver) -> Evaluation:
    """The errors on all of a sampler's test games."""
    evaluator = Evaluator(operator, sampler, label_solver)
    for block in sampler.blocks("test", Accurate()):
        evaluator.add(block)
    return evaluator.conclude()


def _arguments(domain: Domain, parameters: Tensor) -> dict[str, Any]:
    eta, kappa, constants = domain.split(parameters)
    return {
        "eta": eta,
        "kappa": kappa,
        "constants": dict(zip(domain.vary, constants.T, strict=True)),
    }


def _affine_fit(operator: Operator, sampler: Sampler, solver: Solver, t: Tensor) -> Tensor:
    """Least squares at each time, on the training games: (size + 1, times * d)."""
    gram = moment = torch.zeros((), dtype=torch.float64)
    for block in sampler.blocks("train", solver):
        features = with_one(operator.network.centred(block.parameters))
        gram = gram + features.T @ features
        moment = moment + features.T @ block.u.at(t).permute(1, 2, 0).flatten(1)
    return torch.linalg.pinv(gram, rtol=1e-12, hermitian=True) @ moment


def _paper_losses(operator: Operator, sampler: Sampler, solver: Solver) -> dict[str, float]:
    """Smooth L1 at one random grid time a game, against the labels' solver, summed over the games.

    The paper does not say whether a game counts with the sum or the mean over its states.
    """
    grid, total = operator.domain.times(sampler.settings.times), 0.0
    for block in sampler.blocks("test", solver):
        t = grid[block.rng.integers(len(grid), size=(len(block.parameters), 1))]
        learned = operator.network(
            block.parameters.to(operator.device), t.to(operator.device)
        ).cpu()
        true = block.u.at(t).permute(1, 2, 0)
        total += float(torch.nn.functional.smooth_l1_loss(learned, true, reduction="sum"))
    return {"test/paper_loss_entries": total, "test/paper_loss_samples": total / operator.domain.d}
