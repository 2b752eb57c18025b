"""The default solver: Picard iteration on a mesh that each game refines for itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.errors import require_number
from mfgflow.games.problem import Problem
from mfgflow.resources import AT_ONCE
from mfgflow.solver.collocation import Collocation
from mfgflow.solver.legendre import NODES
from mfgflow.solver.mesh import MAX_ELEMENTS, element_errors, first_mesh, games_at_once, refine
from mfgflow.solver.paths import Paths, merge
from mfgflow.solver.picard import Solution, Solver, first_state
from mfgflow.solver.response import regret
from mfgflow.solver.updates import Iteration


@dataclass
class _Work:
    """Games that are not finished, and their positions in the chunk."""

    positions: Tensor
    scheme: Collocation
    state: tuple[Tensor, Tensor, Tensor]
    iteration: Iteration
    error: Tensor
    round_length: int


@dataclass(kw_only=True)
class Accurate(Solver):
    """`accuracy` bounds the estimated error that any one time element adds to u or mu."""

    accuracy: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("accuracy", self.accuracy, at_least=1e-9, at_most=1)

    def chunk_size(self, problem: Problem) -> int:
        return games_at_once(problem)

    @torch.no_grad()
    def solve(self, problem: Problem, start: Tensor | None = None) -> Solution:
        scheme = Collocation(problem, first_mesh(problem))
        positions = torch.arange(len(problem), device=problem.eta.device)
        state = first_state(problem, start, scheme.t.shape[1])
        iteration = Iteration.start(problem.eta)
        pending = [_Work(positions, scheme, state, iteration, 0 * iteration.step, 8)]
        converged, iterations = torch.zeros_like(positions).bool(), torch.zeros_like(positions)
        us, mus = [], []
        while pending:
            work = pending.pop()
            u, mu, excess = self._round(work)
            iteration, residual = work.iteration, work.iteration.residual
            solved = (residual <= self._tolerance(work)) & (excess.amax(1) <= 1)
            hopeless = ~residual.isfinite() | (iteration.count >= self.max_iterations)
            hopeless |= (work.scheme.lengths > 0).sum(1) > MAX_ELEMENTS
            done = solved | hopeless
            converged[work.positions], iterations[work.positions] = solved, iteration.count
            if done.any():
                games = slice(None) if done.all() else done
                us.append((work.positions[games], u[games]))
                mus.append((work.positions[games], mu[games]))
            if not done.all():
                size = max(1, AT_ONCE // work.state[0][:, 0].numel())
                for part in torch.nonzero(~done)[:, 0].split(size):
                    pending.append(self._remesh(work, part, u[part], mu[part], excess[part]))
        return Solution(merge(us), merge(mus), converged, iterations)

    @torch.no_grad()
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        scheme = Collocation(problem, solution.u.edges)
        u, mu = solution.u.at_nodes(), solution.mu.at_nodes()
        reply, _ = scheme.backward(mu, u, torch.full_like(problem.eta[:, 0], self.accuracy))
        return regret(scheme, u, mu, reply)

    def _tolerance(self, work: _Work) -> Tensor:
        """Large values of u cannot be resolved beyond their rounding errors."""
        return self.stop_at * _magnitude(work.state[0])

    def _round(self, work: _Work) -> tuple[Paths, Paths, Tensor]:
        """Iterate on the present mesh; return u, mu and each element's error over its bound."""
        scheme = work.scheme
        tolerance = torch.maximum(self._tolerance(work), 1e-3 * work.error)
        work.state = self.iterate(scheme, work.state, work.iteration, tolerance, work.round_length)
        u, mu, guess = work.state
        u_paths, u_jumps = scheme.paths(u, scheme.terminal(guess), backward=True)
        mu_paths, mu_jumps = scheme.paths(mu, scheme.problem.initial, backward=False)
        errors = torch.maximum(
            element_errors(scheme, u, guess, u_jumps, True, self.accuracy) / _magnitude(u)[:, None],
            element_errors(scheme, u, mu, mu_jumps, False, self.accuracy),
        )
        return u_paths, mu_paths, errors / self.accuracy

    def _remesh(self, work: _Work, games: Tensor, u: Paths, mu: Paths, excess: Tensor) -> _Work:
        problem, iteration = work.scheme.problem[games], work.iteration[games]
        error = excess.amax(1) * self.accuracy
        # While the iteration is far from its limit, the errors are those of a wrong solution.
        settled = iteration.residual <= torch.maximum(10 * error, self._tolerance(work)[games])
        excess = excess * settled[:, None]
        state = [y[:, games] for y in work.state]
        scheme = Collocation(problem, refine(problem, u, mu, excess))
        if (excess > 1).any():
            state = [Paths.through(u.edges, y).at(scheme.t) for y in state]
            iteration.step = (4 * iteration.step).clamp_max(
                1
            )  # the old mesh may have been to blame
        error = torch.where(excess.amax(1) > 1, error, 0)
        length = min(work.round_length + (2 if settled.all() else work.round_length), 64)
        moved = state[0], state[1], state[2]
        return _Work(work.positions[games], scheme, moved, iteration, error, length)


def _magnitude(u: Tensor) -> Tensor:
    """One for each game, or more where u is above a thousand."""
    return (u[..., ::NODES].abs().amax(0).amax(1) / 1e3).clamp_min(1)
