"""Newton's method and the barrier path, each with a given linear solver, for the games of a batch
in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mfgflow.model.problem import Problem
from mfgflow.resources import on_cpu
from mfgflow.solver.method import Goal, Method
from mfgflow.solver.newton.barrier_path import BarrierPath
from mfgflow.solver.newton.box import box_of
from mfgflow.solver.newton.continuation import Found, Way
from mfgflow.solver.newton.corrector import BarrierCorrector, Corrector
from mfgflow.solver.newton.differences import Direct
from mfgflow.solver.newton.linear import LinearSolver
from mfgflow.solver.newton.system import Point, System
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import solved, stage
from mfgflow.solver.time.paths import parts_of

_MOST_STEPS = 500
"""One game may take so many steps. The hard games take one or two hundred."""


class Neighbours:
    """Points on the way to the solutions of earlier games, from which a similar game can start."""

    def __init__(self) -> None:
        self._places: list[Tensor] = []
        self._points: list[Point] = []

    def add(self, problem: Problem, point: Point) -> None:
        if not (problem.timed and problem.constants):  # Their meshes would have other breaks.
            self._places.append(_place(problem))
            self._points.append(point)

    def nearest(self, problem: Problem) -> Point | None:
        if not self._points:
            return None
        gaps = torch.stack(self._places) - _place(problem)
        gaps = gaps / gaps.abs().amax(0).clamp_min(1e-12)
        return self._points[int(gaps.square().sum(1).argmin())]


def _place(problem: Problem) -> Tensor:
    """All the numbers that tell one game of a batch from another."""
    return torch.cat(
        [problem.eta[0], problem.kappa[0], *(x.flatten() for x in problem.constants.values())]
    )


@dataclass(frozen=True)
class Newton:
    """It works on the CPU, since its many small solves would gain nothing on a GPU. A game that it
    does not solve keeps its start."""

    goal: Goal
    linear: Callable[[System], LinearSolver | None]
    """It gives the linear solver for one game's system, or None if it does not fit that game."""
    from_neighbours: bool = False
    """Whether a game first starts from the nearest one that is solved."""
    continuation: bool = True
    """Whether ever longer horizons are solved where the start leads nowhere."""

    def __call__(self, problem: Problem, start: Solution) -> Solution:
        """A search gives one game several times, with different starts. Continuation forgets the
        start, so a later start that leads nowhere shares the outcome of the first."""
        near, firsts, found = Neighbours(), dict[tuple[float, ...], Solution](), []
        for position in range(len(problem)):
            game = problem[position : position + 1]
            place = tuple(_place(game).tolist())
            first = firsts.get(place) if self.continuation else None
            method = self if first is None else replace(self, continuation=False)
            with on_cpu():
                own = method._solve(game, start.member(position), near)
            firsts.setdefault(place, own)
            found.append(first if first and first.converged and not own.converged else own)
        return Solution.joined(found)

    def _solve(self, game: Problem, start: Solution, neighbours: Neighbours) -> Solution:
        problem = game.to("cpu")
        most = min(self.goal.max_iterations - int(start.iterations), _MOST_STEPS)
        if most <= 0 or (way := self._way(problem, most)) is None:
            return start
        for rough, how in self._rough_solutions(way, start, neighbours):
            if rough is not None and (found := way.finish(rough)) is not None:
                solved(1)
                neighbours.add(problem, found.waypoint)
                name = f"{way.name} with {way.corrector.linear.name}{how}"
                return self._solution(game, found, start.iterations + way.corrector.steps, name)
            way.system.growing_until = None  # What was seen on a wrong way would mislead the next.
        return start

    def _way(self, problem: Problem, most: int) -> Way | None:
        """For one game, in at most so many steps."""
        if (linear := self.linear(System(problem, None))) is None:
            return None
        goal = self.goal
        corrector = Corrector(linear, goal.accuracy, goal.tolerance, most)
        return Way(corrector, goal.allowed_error)

    def _rough_solutions(
        self, way: Way, start: Solution, neighbours: Neighbours
    ) -> Iterator[tuple[Point | None, str]]:
        """From each start in turn, with what that adds to the method's name."""
        if self.from_neighbours and (near := neighbours.nearest(way.system.problem)) is not None:
            yield way.from_neighbour(near), ""
        yield way.from_guess(*(parts_of(x)[0][1].to("cpu") for x in (start.u, start.mu))), ""
        if self.continuation:
            yield way.from_no_length(), " and continuation in T"

    def _solution(self, game: Problem, found: Found, iterations: Tensor, method: str) -> Solution:
        u, mu, status = found.u.to(game.device), found.mu.to(game.device), 0 * iterations
        controls = {} if found.control is None else {0: found.control.to(game.device)}
        error = u.edges.new_full((1,), found.error)
        return Solution(u, mu, status == 0, iterations, status, controls, error, [method])


@dataclass(frozen=True, kw_only=True)
class Barrier(Newton):
    """The controls are unknowns too, within their box. It skips a game that has no box."""

    linear: Callable[[System], Direct | None] = field(kw_only=False)
    sharpen: Method
    """Where next to nothing is at stake in a switch, even the lightest barrier smooths it. This
    method then starts from that solution, which is kept if it fails."""

    def _way(self, problem: Problem, most: int) -> Way | None:
        goal, box = self.goal, box_of(problem, problem.model.traits.bang_bang)
        if box is None or (linear := self.linear(System(problem, box))) is None:
            return None
        corrector = BarrierCorrector(linear, goal.accuracy, goal.tolerance, most)
        return BarrierPath(corrector, goal.allowed_error, box)

    @stage  # The game is counted already, so this stage has no share.
    def _solution(self, game: Problem, found: Found, iterations: Tensor, method: str) -> Solution:
        if found.is_smoothed:
            sharp = self.sharpen(game, Solution.first_guess(game, found.mu.to(game.device)))
            if sharp.converged:
                return replace(sharp, iterations=iterations)
        return super()._solution(game, found, iterations, method)
