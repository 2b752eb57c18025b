"""The errors of an operator on unseen games."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.data.sampler import Block, Sampler
from mfgflow.errors import ConvergenceError, OutsideTraining
from mfgflow.model.domain import Domain
from mfgflow.networks.linear import with_one
from mfgflow.operator import Operator
from mfgflow.prediction import forward
from mfgflow.results import Results
from mfgflow.solver import Accurate, Solver
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.time.paths import as_distribution

_SHOWN_GAMES = 3
_NEAR = 4.0
"""The factor within which an error estimate counts as right."""
_FIELD_TIMES = slice(0, -1, 10)
"""Those of the scoring times from which the test games are solved, to score a master field."""


@dataclass
class Evaluation:
    metrics: dict[str, float]
    true: Results
    """The first few test games, solved."""
    learned: Results
    """The same games, predicted."""
    errors: dict[str, "Errors"]
    """The errors in u and in mu."""
    t: Tensor
    """The times of those errors."""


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
        self.affine = _AffineFit(operator, sampler, label_solver, self.t)
        self.u, self.mu, self.baseline = Errors(), Errors(), Errors()
        self.scores: list[Tensor] = []
        self.trusted: list[Tensor] = []
        """For each game, whether its error estimate is near its true error."""
        self.moments: list[Tensor] = []
        self.shown: list[Results] = []

    @torch.no_grad()
    def add(self, block: Block) -> None:
        """Score a block of test games."""
        assert block.mu is not None
        operator, t = self.operator, self.t
        true_u, true_mu = (
            y.permute(1, 2, 0) for y in (block.u.at(t), as_distribution(block.mu.at(t)))
        )
        learned = self._scored(block.parameters, true_u)
        assert learned.mu is not None
        self.u.add(learned.u, true_u)
        self.mu.add(learned.mu, true_mu)
        features = with_one(operator.network.centred(block.parameters))
        self.baseline.add(self.affine(features).view_as(true_u), true_u)
        if learned.exploitability is not None:
            self.scores.append(learned.exploitability.cpu())
        self.moments.append(torch.stack([true_u.mean((1, 2)), true_u.square().mean((1, 2))], 1))
        self.shown = self.shown or self._first_games(block)

    def _first_games(self, block: Block) -> list[Results]:
        """Solved and learned, at round times."""
        assert block.mu is not None
        domain, first = self.operator.domain, slice(_SHOWN_GAMES)
        learned = self._predict(block.parameters[first], t := domain.times(101), score=False)
        u, mu = block.u[first].at(t), as_distribution(block.mu[first].at(t))
        true = Results(t, domain.states, u.permute(1, 2, 0), mu.permute(1, 2, 0))
        return [true.of(self.operator.family.model.plain, "solved", domain.vary), learned]

    @torch.no_grad()
    def conclude(self) -> Evaluation:
        """The metrics of the games that were added, of the corners, and of games near the faces."""
        operator, edge = self.operator, Errors()
        for block in self.sampler.blocks("edge", Accurate()):
            true_u = block.u.at(self.t).permute(1, 2, 0)
            edge.add(self._scored(block.parameters, true_u).u, true_u)
        mean, square = torch.cat(self.moments).mean(0).tolist()
        metrics = {
            "test/rmse_u": self.u.rmse,
            "test/max_u": self.u.max,
            "test/std_u": max(square - mean**2, 0) ** 0.5,
            "test/edge_max_u": edge.max,
            **self._error_near_faces(),
            "test/rmse_mu": self.mu.rmse,
            "test/max_mu": self.mu.max,
            "test/error_estimate_share": float(torch.cat(self.trusted).double().mean()),
        }
        if self.scores:  # a mixed equilibrium's control is not learned
            scores = torch.cat(self.scores)
            metrics["test/exploitability"] = float(scores.mean())
            metrics["test/max_exploitability"] = float(scores.max())
        if operator.target.is_field:
            metrics |= self._field_errors()
        else:
            metrics |= _paper_losses(operator, self.sampler, self.label_solver)
        metrics["baseline/affine_rmse_u"] = self.baseline.rmse
        if (norm := operator.network.weight_norm()) is not None:
            metrics["network/weight_norm"] = norm
        if broken := [name for name, value in metrics.items() if not math.isfinite(value)]:
            raise ConvergenceError(
                f"The operator fails on unseen games: {broken[0]} is not finite. Raise "
                "data.n_samples, or choose another network."
            )
        return Evaluation(
            metrics, self.shown[0], self.shown[1], {"u": self.u, "mu": self.mu}, self.t
        )

    def _predict(self, parameters: Tensor, t: Tensor, score: bool) -> Results:
        domain = self.operator.domain
        mu = "learned" if self.operator.target.learns_mu else True
        with warnings.catch_warnings(action="ignore", category=OutsideTraining):
            return self.operator.predict(
                **domain.arguments(parameters), times=t, mu=mu, exploitability=score
            )

    def _scored(self, parameters: Tensor, true_u: Tensor) -> Results:
        """The prediction. Whether its error estimate is right is noted."""
        learned = self._predict(parameters, self.t, score=True)
        assert learned.error_estimate is not None
        error = (learned.u.cpu() - true_u).abs().amax((1, 2))
        estimate = learned.error_estimate.cpu()
        self.trusted.append((estimate <= _NEAR * error) & (error <= _NEAR * estimate))
        return learned

    def _error_near_faces(self) -> dict[str, float]:
        """It is left out if none of those games converged."""
        errors = Errors()
        for block in self.sampler.blocks("face", Accurate()):
            with warnings.catch_warnings(action="ignore", category=OutsideTraining):
                u = self.operator.u(
                    **self.operator.domain.arguments(block.parameters), times=self.t
                )
            errors.add(u, block.u.at(self.t).permute(1, 2, 0))
        return {"test/face_max_u": errors.max} if errors.count else {}

    def _field_errors(self) -> dict[str, float]:
        errors, operator = Errors(), self.operator
        for block in self.sampler.blocks("test", Accurate()):
            # Solved anew at these times, since a label is itself interpolated between its starts.
            problem = operator.family.problem(block.parameters).to(self.sampler.device)
            t = self.t[_FIELD_TIMES]
            solutions = [solve_or_plan(Accurate(), replace(problem, start=s)) for s in t.tolist()]
            good = torch.stack([solution.converged for solution in solutions]).all(0).cpu()
            true = torch.cat([x.u.at(0 * t[:1]) for x in solutions], 2).permute(1, 2, 0).cpu()
            arguments = operator.domain.arguments(block.parameters[good])
            errors.add(operator.master_field(**arguments, times=t), true[good])
        return {"test/rmse_U": errors.rmse, "test/max_U": errors.max}


def evaluate(operator: Operator, sampler: Sampler, label_solver: Solver) -> Evaluation:
    """The errors on all of a sampler's test games."""
    evaluator = Evaluator(operator, sampler, label_solver)
    for block in sampler.blocks("test", Accurate()):
        evaluator.add(block)
    return evaluator.conclude()


class _AffineFit:
    """Least squares at each time, on the training games."""

    def __init__(self, operator: Operator, sampler: Sampler, solver: Solver, t: Tensor) -> None:
        centred = operator.network.centred
        pairs = (
            (with_one(centred(x.parameters)), x.u.at(t).permute(1, 2, 0).flatten(1))
            for x in sampler.blocks("train", solver)
        )
        # With fewer games than parameters, the labels take less memory than their sums.
        if sampler.settings.count("train") <= operator.domain.size:
            features, self.right = map(torch.cat, zip(*pairs, strict=True))
            self.left = torch.linalg.pinv(features, rtol=1e-6)
            return
        gram = self.right = torch.zeros((), dtype=torch.float64)
        for features, u in pairs:
            gram, self.right = gram + features.T @ features, self.right + features.T @ u
        self.left = torch.linalg.pinv(gram, rtol=1e-12, hermitian=True)

    def __call__(self, features: Tensor) -> Tensor:
        """(games, times * d)"""
        return features @ self.left @ self.right


def _paper_losses(operator: Operator, sampler: Sampler, solver: Solver) -> dict[str, float]:
    """At one random grid time per game, against the labels' solver."""
    grid, errors = operator.domain.times(sampler.settings.times), []
    for block in sampler.blocks("test", solver):
        t = grid[block.rng.integers(len(grid), size=(len(block.parameters), 1))]
        inputs = block.parameters.to(operator.device), t.to(operator.device)
        errors.append(forward(operator.network, *inputs)[0].cpu()[:, 0] - block.u.at(t)[..., 0].T)
    return paper_losses(torch.cat(errors), sampler.settings.batch_size)


def paper_losses(errors: Tensor, batch_size: int) -> dict[str, float]:
    """The paper's summed smooth L1 of errors (games, d). It does not say what is summed: the
    entries, each game's mean, or each batch's mean."""
    losses = torch.nn.functional.smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none")
    return {
        "test/paper_loss_entries": float(losses.sum()),
        "test/paper_loss_samples": float(losses.mean(1).sum()),
        "test/paper_loss_batches": float(sum(batch.mean() for batch in losses.split(batch_size))),
    }
