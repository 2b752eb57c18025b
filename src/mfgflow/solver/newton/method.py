"""Newton's method with a given linear solver, for the games of a batch in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.model.problem import Problem
from mfgflow.resources import on_cpu
from mfgflow.solver.method import Goal, Method
from mfgflow.solver.newton.continuation import Found, Way
from mfgflow.solver.newton.corrector import Corrector
from mfgflow.solver.newton.linear import LinearSolver
from mfgflow.solver.newton.system import Point
from mfgflow.solver.solution import Solution
from mfgflow.solver.time.paths import parts_of

_MOST_STEPS = 500
"""One game may take so many steps. The hard games take one or two hundred."""
_KINK_SHARE = 0.1
"""A continuous control gets this share of the accuracy, as few nodes underrate a kink's error."""

Linear = Callable[[Problem], LinearSolver | None]
"""It gives the linear solver of one game, with its system, or None if it does not fit that game."""


class Neighbours:
    """Points on the way to the solutions of earlier games, from which a similar game can start."""

    def __init__(self) -> None:
        self._places: list[Tensor] = []
        self._points: list[Point] = []

    def add(self, problem: Problem, point: Point) -> None:
        if not (problem.timed and problem.constants):  # Their meshes would have other breaks.
            self._places.append(self._place(problem))
            self._points.append(point)

    def nearest(self, problem: Problem) -> Point | None:
        if not self._points:
            return None
        gaps = torch.stack(self._places) - self._place(problem)
        gaps = gaps / gaps.abs().amax(0).clamp_min(1e-12)
        return self._points[int(gaps.square().sum(1).argmin())]

    @staticmethod
    def _place(problem: Problem) -> Tensor:
        return torch.cat(
            [problem.eta[0], problem.kappa[0], *(x.flatten() for x in problem.constants.values())]
        )


@dataclass(frozen=True)
class Newton:
    """It works on the CPU, since its many small solves would gain nothing on a GPU. A game that it
    does not solve keeps its start."""

    goal: Goal
    linear: Linear
    from_neighbours: bool = False
    """Whether a game first starts from the nearest one that is solved."""
    continuation: bool = True
    """Whether ever longer horizons are solved where the start leads nowhere."""
    sharpen: Method | None = None
    """Where next to nothing is at stake in a switch, even the lightest barrier smooths it. This
    method then starts from that solution, which is kept if it fails."""

    def __call__(self, problem: Problem, start: Solution) -> Solution:
        near = Neighbours()
        with on_cpu():
            games = ((problem[x : x + 1], start.member(x)) for x in range(len(problem)))
            return Solution.joined([self._solve(*game, near) for game in games])

    def _solve(self, game: Problem, start: Solution, neighbours: Neighbours) -> Solution:
        problem, goal = game.to("cpu"), self.goal
        most = min(goal.max_iterations - int(start.iterations), _MOST_STEPS)
        if most <= 0 or (linear := self.linear(problem)) is None:
            return start
        accuracy = goal.accuracy * (1 if problem.model.traits.bang_bang else _KINK_SHARE)
        way = Way(Corrector(linear, accuracy, goal.tolerance, most), goal.allowed_error)
        kind = "Newton's method" if linear.system.box is None else "the barrier path"
        for rough, name in self._rough_solutions(way, start, neighbours):
            if (ended := way.finish(rough)) is not None:
                neighbours.add(problem, ended[1])
                iterations = start.iterations + way.corrector.steps
                solution = _as_solution(ended[0], iterations, f"{kind} with {linear.name}{name}")
                if ended[0].is_smoothed and self.sharpen is not None:
                    sharp = self.sharpen(
                        game, Solution.first_guess(game, ended[0].mu.to(game.device))
                    )
                    return replace(sharp, iterations=iterations) if sharp.converged else solution
                return solution
        return start

    def _rough_solutions(
        self, way: Way, start: Solution, neighbours: Neighbours
    ) -> Iterator[tuple[Point | None, str]]:
        """From each start in turn, with what that adds to the method's name."""
        if self.from_neighbours and (near := neighbours.nearest(way.system.problem)) is not None:
            yield way.from_neighbour(near), ""
        yield way.from_guess(*(parts_of(x)[0][1].to("cpu") for x in (start.u, start.mu))), ""
        if self.continuation:
            yield way.from_no_length(), " and continuation in T"


def _as_solution(found: Found, iterations: Tensor, method: str) -> Solution:
    """On the device of the iterations."""
    u, mu, status = found.u.to(iterations.device), found.mu.to(iterations.device), 0 * iterations
    controls = {} if found.control is None else {0: found.control.to(iterations.device)}
    error = u.edges.new_full((1,), found.error)
    return Solution(u, mu, status == 0, iterations, status, controls, error, [method])
