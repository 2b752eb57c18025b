"""The equilibria of a game that has several: all that a search finds, or the one near a start."""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import warn
from mfgflow.games.populations import with_shares
from mfgflow.model.problem import Problem
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.base import Solver
from mfgflow.solver.method import in_turn
from mfgflow.solver.picard.relaxation import Relaxation
from mfgflow.solver.search import DISTINCT, ROUGH, Search, search_roughly, spaced_times
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import divide, expect, stage
from mfgflow.solver.time.norms import magnitude
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_mesh

_ROUGH_RESPONSE = 1e-3
"""The tolerance of a best response that only serves as a start."""
_HANDED_ON = 201
"""A flow becomes the start of a solve by its values at so many times."""


@stage
def solve_near(solver: Solver, problem: Problem, start: Paths) -> Solution:
    """The equilibria nearest to a start. Iteration leaves an unstable one, however near it starts,
    so where it has moved away Newton's method gets a turn too."""
    divide([len(problem), *[1] * len(problem)])
    solution = solver.solve(problem, start)
    if not isinstance(solver, Accurate) or solver.update != "auto" or solver.method != "auto":
        return solution
    t, members = spaced_times(problem), [solution.member(game) for game in range(len(problem))]
    for game, member in enumerate(members):
        one = slice(game, game + 1)
        wanted = start[one].at(t)
        moved = _distance(member.mu.at(t), wanted) if member.converged else np.inf
        if moved > ROUGH.accuracy:
            other = _by_newton(solver, problem[one], start[one])
            if other.converged and _distance(other.mu.at(t), wanted) < moved - ROUGH.accuracy:
                members[game] = other
    return Solution.joined(members)


@stage
@torch.no_grad()
def all_equilibria(solver: Solver, problem: Problem, starts: int, seed: int) -> Solution:
    """The distinct equilibria of one game, in the order of their final distributions. If there is
    none, the solve that failed."""
    divide([starts, 1, 1, 1])  # the search, and refining the few that it finds
    t, exact, lost = spaced_times(problem), Search[Solution](problem, []), 0
    for candidate in _rough_equilibria(problem, _drawn_starts(problem, starts, seed)):
        exact.answers.append(refined := solve_near(solver, problem, _as_start(problem, candidate)))
        gap = (refined.mu.at(t) - candidate.mu.at(t)).abs().max()
        lost += not (refined.converged and gap < 10 * DISTINCT)
    if lost:
        warn(f"{lost} rough solution(s) could not be refined by this solver, and are left out.")
    found = exact.distinct()
    found.sort(key=lambda x: x.mu.at(t)[:, 0, -1].round(decimals=4).tolist(), reverse=True)
    return Solution.joined(found) if found else solver.solve(problem)


def _drawn_starts(problem: Problem, count: int, seed: int) -> Tensor:
    """eta, distributions with all mass in one state, and random ones: (count, d)."""
    d, rng = problem.eta.shape[1], np.random.default_rng(seed)
    corners = rng.permutation(np.eye(d))[: count // 2]
    drawn = np.concatenate([corners, rng.dirichlet(np.ones(d), count)])[: count - 1]
    others = with_shares(problem.model.plain, torch.from_numpy(drawn.T)).T
    return torch.cat([problem.eta, others.to(problem.eta)])


@stage
def _rough_equilibria(problem: Problem, starts: Tensor) -> list[Solution]:
    """Those that the default solver reaches from the starts, and those that Newton's method reaches
    from them and from halfway between two equilibria, where an unstable one often lies."""
    divide([len(starts) / 2, *[1] * len(starts)])  # as one batch, and each by Newton's method
    search = search_roughly(problem, [*starts[..., None, None]])
    # The barrier on a bang-bang control makes Newton's method forget where it started.
    turns = 1 if problem.model.traits.bang_bang else len(starts)
    guesses = (Paths.constant(problem.horizon, start[None]) for start in starts[:turns])
    search.answers += (by_newton := [_by_newton(ROUGH, problem, guess) for guess in guesses])
    if not any(found.converged for found in by_newton):
        warn(
            "Newton's method solved this game from no start, so the search has only the equilibria "
            "that iteration reaches. An unstable one would be missed."
        )
    flows = [_as_start(problem, found) for found in search.distinct()]
    for first, second in list(combinations(flows, 2))[: turns - 1]:
        halfway = Paths(first.edges, (first.values + second.values) / 2)
        search.answers.append(_by_newton(ROUGH, problem, halfway))
    return search.distinct()


@stage
def _by_newton(solver: Accurate, problem: Problem, start: Paths) -> Solution:
    """One game by Newton's method, which also finds equilibria that repel iteration. It starts from
    the best response to the start, and continuation in T would forget both."""
    expect(1, solver.stop_at)
    guess, scheme = Solution.first_guess(problem, start), Relaxation(problem, first_mesh(problem))
    u, mu = guess.u.at(scheme.mesh.t), start.at(scheme.mesh.t).clamp_min(0)
    guess.u = scheme.mesh.through(scheme.backward(mu, u, _ROUGH_RESPONSE * magnitude(u))[0])
    return in_turn(solver.newton(problem, continuation=False), problem, guess)


def _as_start(problem: Problem, solution: Solution) -> Paths:
    t = spaced_times(problem, _HANDED_ON)
    return Paths(t[None], solution.mu.at(t))


def _distance(flow: Tensor, start: Tensor) -> float:
    """The end counts as much as the whole way, since every flow leaves from the same eta."""
    gap = (flow - start).abs().amax((0, 1))
    return float(gap.mean() + gap[-1]) / 2
