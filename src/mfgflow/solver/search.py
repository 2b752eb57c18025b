"""Looking for other equilibria than the one that iteration reaches from eta."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, warn
from mfgflow.games.populations import with_shares
from mfgflow.model.problem import Problem
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.base import Solver
from mfgflow.solver.method import in_turn
from mfgflow.solver.picard.relaxation import Relaxation
from mfgflow.solver.solution import Solution
from mfgflow.solver.time.norms import magnitude
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_mesh

ROUGH = Accurate(tolerance=1e-5, accuracy=1e-4, max_iterations=300)
"""The solver of a search, which only has to tell equilibria apart."""
DISTINCT = 1e-2
"""Two rough flows that differ by this much, a hundred times their accuracy, are not the same."""
_DISTINCT_AND_EXACT = 1e-3
"""The same for flows at full accuracy, of which mixed ones are the least exact."""
_CROWDED_STARTS = 4
_ROUGH_RESPONSE = 1e-3
"""The tolerance of a best response that only serves as a start."""
MOST_SEARCHED = 256
"""So many games of a batch are searched, since a search takes several times as long as a solve."""
_COMPARED, _HANDED_ON = 21, 201
"""The times at which flows are compared, and those at which one becomes the start of a solve."""


def crowded_starts(problem: Problem) -> Tensor:
    """A few distributions (count, d), each with a whole population in one state."""
    d = problem.eta.shape[1]
    crowded = torch.linspace(0, d - 1, min(d, _CROWDED_STARTS)).long()
    crowds = torch.nn.functional.one_hot(crowded, d).to(problem.eta)
    return with_shares(problem.model.plain, crowds.T).T


def spread_of_flows(problem: Problem) -> Tensor:
    """By how much mu differs (games,) when a game is solved from eta and from all mass in one
    state. It is NaN where fewer than two of those solves converge."""
    games, crowds = len(problem), crowded_starts(problem)
    starts = torch.cat([problem.eta, crowds.repeat_interleave(games, 0)])
    repeated = problem[torch.arange(len(starts), device=problem.device) % games]
    found = ROUGH.solve_in_chunks(repeated, Paths.constant(problem.horizon, starts))
    mu = torch.where(found.converged[:, None], found.mu.at(_times(problem)), torch.nan)
    mu = mu.unflatten(1, (-1, games))
    gaps = (mu.nan_to_num(-1).amax(1) - mu.nan_to_num(2).amin(1)).amax((0, 2))
    return gaps.masked_fill(found.converged.view(-1, games).sum(0) < 2, torch.nan)


def require_unique(problem: Problem) -> None:
    gaps = spread_of_flows(problem)
    if several := int((gaps > DISTINCT).sum()):
        raise InputError(
            f"{several} of {len(gaps)} sampled games have several equilibria: from different "
            f"starts, mu differs by up to {gaps.nan_to_num(0).max():.2g}. Their labels would "
            "contradict each other. Weaken the attraction between players, or set "
            "data.check_uniqueness=false to learn the equilibrium that the solver reaches from eta."
        )
    if failed := int(gaps.isnan().sum()):
        warn(
            f"{failed} of {len(gaps)} sampled games could not be searched for several equilibria, "
            "since the solves from other starts did not converge."
        )


def warn_of_several(problem: Problem, name: Callable[[int], str]) -> None:
    """Try other starts too, unless the games fit Lasry and Lions' theorem of uniqueness."""
    if problem.is_monotone and problem.model.traits.unique:
        return
    gaps = spread_of_flows(problem[:MOST_SEARCHED])
    if several := torch.nonzero(gaps > DISTINCT)[:, 0].tolist():
        warn(
            f"Game {abridge(map(name, several))} has other equilibria than the one that is given: "
            f"from other starts, mu differs by up to {gaps.nan_to_num(0).max():.2g}. "
            "equilibria=true lists those of a game, and start= picks one."
        )
    if failed := torch.nonzero(gaps.isnan())[:, 0].tolist():
        warn(
            f"Game {abridge(map(name, failed))} may have other equilibria. No solve from another "
            "start converged."
        )
    if len(problem) > MOST_SEARCHED:
        warn(f"Only the first {MOST_SEARCHED} games were searched for other equilibria.")


def solve_near(solver: Solver, problem: Problem, start: Paths) -> Solution:
    """The equilibria nearest to a start. Iteration leaves an unstable one, however near it starts,
    so where it has moved away Newton's method gets a turn too."""
    solution = solver.solve(problem, start)
    if not isinstance(solver, Accurate) or solver.update != "auto" or solver.method != "auto":
        return solution
    t, members = _times(problem), [solution.member(game) for game in range(len(problem))]
    for game, member in enumerate(members):
        one = slice(game, game + 1)
        wanted = start[one].at(t)
        moved = _distance(member.mu.at(t), wanted) if member.converged else np.inf
        other = _by_newton(solver, problem[one], start[one]) if moved > ROUGH.accuracy else None
        if other is not None and _distance(other.mu.at(t), wanted) < moved - ROUGH.accuracy:
            members[game] = other
    return Solution.joined(members)


@torch.no_grad()
def search(solver: Solver, problem: Problem, starts: int, seed: int) -> Solution:
    """The distinct equilibria of one game, in the order of their final distributions. If there is
    none, the solve that failed."""
    d, t, rng = problem.eta.shape[1], _times(problem), np.random.default_rng(seed)
    corners = rng.permutation(np.eye(d))[: starts // 2]
    drawn = np.concatenate([corners, rng.dirichlet(np.ones(d), starts)])[: starts - 1]
    crowds = torch.cat(
        [problem.eta, with_shares(problem.model.plain, torch.from_numpy(drawn.T)).T.to(problem.eta)]
    )
    guesses = Paths.constant(problem.horizon, crowds)
    repeated = problem[torch.zeros(starts, dtype=torch.long, device=problem.device)]
    iterated = ROUGH.solve_in_chunks(repeated, guesses)
    rough: list[Solution | None] = [iterated.member(game) for game in range(starts)]
    # The barrier on a bang-bang control makes Newton's method forget where it started.
    turns = 1 if problem.model.traits.bang_bang else starts
    rough += [_by_newton(ROUGH, problem, guesses[i : i + 1]) for i in range(turns)]
    if not any(rough[starts:]):
        warn(
            "Newton's method solved this game from no start, so the search has only the equilibria "
            "that iteration reaches. An unstable one would be missed."
        )
    flows = [_as_start(problem, x) for x in _distinct(rough, t, _DISTINCT_AND_EXACT)]
    for first, second in list(combinations(flows, 2))[: turns - 1]:  # passes between two valleys
        between = Paths(first.edges, (first.values + second.values) / 2)
        rough.append(_by_newton(ROUGH, problem, between))

    exact, lost = [], 0
    for candidate in _distinct(rough, t, _DISTINCT_AND_EXACT):
        exact.append(solve_near(solver, problem, _as_start(problem, candidate)))
        gap = (exact[-1].mu.at(t) - candidate.mu.at(t)).abs().max()
        lost += not (exact[-1].converged and gap < 10 * DISTINCT)
    if lost:
        warn(f"{lost} rough solution(s) could not be refined by this solver, and are left out.")
    found = _distinct(exact, t, _DISTINCT_AND_EXACT)
    found.sort(key=lambda x: x.mu.at(t)[:, 0, -1].round(decimals=4).tolist(), reverse=True)
    return Solution.joined(found) if found else solver.solve(problem)


def _by_newton(solver: Accurate, problem: Problem, start: Paths) -> Solution | None:
    """One game by Newton's method, which also finds equilibria that repel iteration. It starts from
    the best response to the start, and continuation in T would forget both."""
    guess, scheme = Solution.first_guess(problem, start), Relaxation(problem, first_mesh(problem))
    u, mu = guess.u.at(scheme.mesh.t), start.at(scheme.mesh.t).clamp_min(0)
    guess.u = scheme.mesh.through(scheme.backward(mu, u, _ROUGH_RESPONSE * magnitude(u))[0])
    found = in_turn(solver.newton(problem, continuation=False), problem, guess)
    return found if found.converged else None


def _distinct(
    solutions: "list[Solution | None] | list[Solution]", t: Tensor, gap: float
) -> list[Solution]:
    kept: list[tuple[Solution, Tensor]] = []
    for solution in solutions:
        if solution is not None and solution.converged:
            flow = solution.mu.at(t)
            if all((flow - other).abs().max() > gap for _, other in kept):
                kept.append((solution, flow))
    return [solution for solution, _ in kept]


def _as_start(problem: Problem, solution: Solution) -> Paths:
    t = _times(problem, _HANDED_ON)
    return Paths(t[None], solution.mu.at(t))


def _distance(flow: Tensor, start: Tensor) -> float:
    """The end counts as much as the whole way, since every flow leaves from the same eta."""
    gap = (flow - start).abs().amax((0, 1))
    return float(gap.mean() + gap[-1]) / 2


def _times(problem: Problem, count: int = _COMPARED) -> Tensor:
    return torch.linspace(0, problem.horizon, count, dtype=torch.float64, device=problem.device)
