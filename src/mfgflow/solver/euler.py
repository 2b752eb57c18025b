"""The paper's first-order scheme, in explicit form.

With M steps of length h, and the slopes of `equations`,

    u[k] = u[k + 1] + h value_slope(u[k + 1], mu[k + 1]),
    mu[k + 1] = mu[k] + h flow_slope(u[k + 1], mu[k]).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count
from mfgflow.model.problem import Problem
from mfgflow.resources import AT_ONCE
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.base import Solver, until_nothing_is_new
from mfgflow.solver.equations import equations_of
from mfgflow.solver.picard.updates import Iteration
from mfgflow.solver.response import respond
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import Status, expect, stage
from mfgflow.solver.time.paths import Paths, as_distribution, merge, parts_of
from mfgflow.solver.time.refinement import games_at_once
from mfgflow.solver.work import Budget

_NAME = "Picard iteration with Euler steps"
_MARGIN = 1.1
"""On the steps that are advised, since iterates have other rates than the equilibrium."""
_SCORING_ACCURACY = 1e-4
"""Far below the scheme's own error, and cheap for a u with a kink at every step."""


class _Steps:
    """Both updates of a step read u at its end; the backward one reads mu there too. A game that
    depends on time is read in the middle of the step, so that a break may lie on the grid."""

    def __init__(self, problem: Problem, steps: int) -> None:
        self.problem, self.step, self.budget = problem, problem.horizon / steps, Budget()
        self.middles = (torch.arange(steps, device=problem.device).double() + 0.5) * self.step
        self.equations = [equations_of(problem, t) for t in self.middles]

    def backward(self, mu: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        flows = _by_time(mu.clamp_min(0))
        u = [self.problem.terminal(flows[-1])]
        for equations, flow in zip(self.equations[::-1], flows[:0:-1], strict=True):
            u.append(u[-1].add(equations.value_slope(u[-1], flow), alpha=self.step))
        return _joined(u[::-1]), torch.zeros_like(tolerance)

    def forward(self, u: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        mu = [self.problem.initial]
        for equations, value in zip(self.equations, _by_time(u)[1:], strict=True):
            mu.append(mu[-1].add(equations.flow_slope(value, mu[-1]), alpha=self.step))
        return _joined(mu), torch.zeros_like(tolerance)


def _fastest(problem: Problem, t: Tensor, u: Tensor, mu: Tensor) -> Tensor:
    """The largest rate (games,) at which players leave a state, with the discount rate."""
    u, mu = (y.expand(-1, -1, len(t)) for y in (u, mu))
    rates = problem.at(t).exit_rates(u, mu).nan_to_num(0).amax(0)
    return (rates if problem.discount is None else rates + problem.discount).amax(1)


def _by_time(y: Tensor) -> tuple[Tensor, ...]:
    return y.movedim(2, 0).contiguous()[..., None].unbind()


def _joined(ys: list[Tensor]) -> Tensor:
    return torch.stack(ys)[..., 0].movedim(0, 2)


@dataclass(kw_only=True)
class Euler(Solver):
    """`steps` is the paper's M. Between its grid times the solution is taken as linear."""

    steps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps, high=1_000_000)

    def chunk_size(self, problem: Problem) -> int:
        return max(1, AT_ONCE // (problem.eta.shape[1] * self.steps))

    def check(self, problem: Problem) -> None:
        if problem.model.planner:
            raise InputError(
                "solver=euler cannot plan, since its error can outweigh the differences between "
                "the costs of plans. Use solver=accurate."
            )
        t = problem.eta.new_full((1,), problem.horizon / 2)
        self._require_stable(problem, t, problem.terminal(problem.initial), problem.initial)

    @torch.no_grad()
    @stage
    def solve_from(self, problem: Problem, guess: Solution) -> Solution:
        return until_nothing_is_new(problem, lambda: self._solve(problem, guess))

    def _solve(self, problem: Problem, guess: Solution) -> Solution:
        self.check(problem)
        expect(len(problem), self.stop_at)
        iteration = Iteration.start(problem)
        scheme = _Steps(problem, self.steps)
        ends = 0, problem.horizon
        grid = torch.linspace(*ends, self.steps + 1, dtype=torch.float64, device=problem.device)
        flow = guess.mu.at(grid).clamp_min(0)
        state = guess.u.at(grid), flow, flow
        tolerance = self.stop_at * iteration.step
        u, mu, _ = self.picard().iterate(scheme, state, iteration, tolerance, self.max_iterations)
        self._require_stable(problem, scheme.middles, u[..., 1:], mu[..., :-1])
        paths = Paths(grid[None], u.contiguous()), Paths(grid[None], mu.contiguous())
        converged, broken = iteration.residual <= tolerance, ~iteration.residual.isfinite()
        status = (~converged * Status.ITERATION_LIMIT).masked_fill_(broken, Status.NON_FINITE_VALUE)
        return Solution(*paths, converged, iteration.count, status, methods=[_NAME] * len(problem))

    @torch.no_grad()
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        """Scored in the continuous game, so that it shows the error of the scheme."""
        size = games_at_once(problem)
        parts = [slice(start, start + size) for start in range(0, len(problem), size)]
        u = merge(parts_of(solution.u))
        scores = [respond(problem[part], u[part].at, _SCORING_ACCURACY)[1] for part in parts]
        return torch.cat([score for score in scores if score is not None])

    def advice(self, status: Status) -> str:
        if status == Status.ITERATION_LIMIT:
            return (
                "Use solver=accurate, which also solves games on which the paper's iteration "
                f"cycles, or raise solver.max_iterations (now {self.max_iterations})."
            )
        return super().advice(status)

    def _require_stable(self, problem: Problem, t: Tensor, u: Tensor, mu: Tensor) -> None:
        """A step must not take more mass out of a state than it holds."""
        T, rates = problem.horizon, _fastest(problem, t, u, mu)
        if float(rates.max()) * T <= self.steps:
            return
        # An unstable solve has blown up, so its own rates say nothing about what is needed.
        worst = problem[rates.topk(min(8, len(rates))).indices]
        rough = Accurate(accuracy=1e-3, tolerance=1e-3, max_iterations=100).solve(worst)
        t = torch.linspace(0, T, 201, dtype=u.dtype, device=u.device)
        flows = as_distribution(rough.mu.at(t)), worst.initial
        pairs = zip((rough.u.at(t), worst.terminal(worst.initial)), flows, strict=True)
        rate = max(float(_fastest(worst, t, *pair).nan_to_num(0, 0).max()) for pair in pairs)
        cause = f"players leave a state at rate {rate:.3g}"
        if rate * T <= self.steps:
            rate, cause = 2 * self.steps / T, "its iterates have higher rates than the equilibrium"
        raise InputError(
            f"solver=euler is unstable with {self.steps} steps, since {cause}. Set "
            f"solver.steps={math.ceil(_MARGIN * rate * T)} or more, or use solver=accurate."
        )
