"""The paper's first-order scheme, in explicit form."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count
from mfgflow.games.problem import Problem
from mfgflow.resources import AT_ONCE
from mfgflow.solver.mesh import games_at_once
from mfgflow.solver.paths import Paths
from mfgflow.solver.picard import Solution, Solver, first_state
from mfgflow.solver.response import respond
from mfgflow.solver.updates import Iteration


@dataclass
class _Steps:
    """Both updates of a step read u at its end; the backward one reads mu there too."""

    problem: Problem
    step: float

    def backward(self, mu: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        flows = _by_time(mu.clamp_min(0))
        u = [self.problem.terminal(flows[-1])]
        for flow in flows[:0:-1]:
            u.append(u[-1].add(self.problem.game.hamiltonian(u[-1], flow), alpha=self.step))
        return _joined(u[::-1]), torch.zeros_like(tolerance)

    def forward(self, u: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        mu = [self.problem.initial]
        for value in _by_time(u)[1:]:
            mu.append(mu[-1].add(self.problem.game.drift(value, mu[-1]), alpha=self.step))
        return _joined(mu), torch.zeros_like(tolerance)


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
        self._require_stable(problem, problem.terminal(problem.initial), problem.initial)

    @torch.no_grad()
    def solve(self, problem: Problem, start: Tensor | None = None) -> Solution:
        self.check(problem)
        iteration = Iteration.start(problem.eta)
        scheme = _Steps(problem, problem.game.T / self.steps)
        state = first_state(problem, start, self.steps + 1)
        tolerance = self.stop_at * iteration.step
        u, mu, _ = self.iterate(scheme, state, iteration, tolerance, self.max_iterations)
        self._require_stable(problem, u[..., 1:], mu[..., :-1])
        grid = torch.linspace(0, problem.game.T, self.steps + 1, dtype=u.dtype, device=u.device)
        paths = Paths(grid[None], u.contiguous()), Paths(grid[None], mu.contiguous())
        return Solution(*paths, iteration.residual <= tolerance, iteration.count)

    @torch.no_grad()
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        """Scored in the continuous game, so that it shows the error of the scheme."""
        size = games_at_once(problem)
        parts = [slice(start, start + size) for start in range(0, len(problem), size)]
        scores = [respond(problem[part], solution.u[part].at, 1e-4)[1] for part in parts]
        return torch.cat([score for score in scores if score is not None])

    def _require_stable(self, problem: Problem, u: Tensor, mu: Tensor) -> None:
        """A step must not take more mass out of a state than it holds."""
        rate = float(problem.game.exit_rates(u, mu).nan_to_num(0, 0).max())
        if rate * problem.game.T > self.steps:
            raise InputError(
                f"solver=euler is unstable with {self.steps} steps, since players leave a state "
                f"at rate {rate:.3g}. Set solver.steps={math.ceil(1.1 * rate * problem.game.T)} "
                "or more, or use solver=accurate."
            )
