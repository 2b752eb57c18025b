"""The default solver, and the one place that chooses its methods."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_choice, require_number
from mfgflow.games.constants import OPTIONAL
from mfgflow.model.problem import Problem
from mfgflow.solver.base import Solver, until_nothing_is_new
from mfgflow.solver.method import Goal, Method, in_turn
from mfgflow.solver.newton.banded import Banded
from mfgflow.solver.newton.condensed import Condensed
from mfgflow.solver.newton.method import Barrier, Newton
from mfgflow.solver.newton.sparse import Sparse
from mfgflow.solver.picard.method import PicardIteration
from mfgflow.solver.picard.relaxation import Relaxation
from mfgflow.solver.response import regret, score_of_control
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import Status, expect, stage
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import magnitude
from mfgflow.solver.time.paths import parts_of
from mfgflow.solver.time.refinement import MAX_ELEMENTS, games_at_once
from mfgflow.solver.work import has_stiff_prices, is_stiff, work_of_newton

_FEW_STATES, _MOST_DENSE_STATES, _MOST_BANDED_STATES = 12, 48, 256
"""A dense solve costs the cube of the states. Above the first number the other solves are tried
first, and above the second they are the only ones."""
_LAST_PATIENCE = 1000
"""Once Newton's method has failed, Picard iteration must halve its residual in so many passes."""
_SHARPENING = 160
"""The iterations in which a switch that the barrier has smoothed must settle."""


@dataclass(kw_only=True)
class Accurate(Solver):
    """The default solver, which refines its mesh in time until its error estimate is small.

    `accuracy` bounds the estimated error that any one time element adds to u or mu. The
    solver goes on until the error of the whole solution is within ten times that.

    `method` is picard, newton, or auto to let the solver choose. `max_iterations` limits each
    game's Picard iterations and Newton steps together. `Solver` explains the other settings.
    """

    accuracy: float = 1e-6
    method: str = field(default="auto", metadata=OPTIONAL)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("accuracy", self.accuracy, at_least=1e-9, at_most=1)
        require_choice("method", self.method, ("auto", "picard", "newton"))
        if self.method == "newton" and self.update != "auto":
            raise InputError(
                "update and damping are settings of Picard iteration. Leave them out, or set "
                "method=picard."
            )

    def methods(self, problem: Problem, has_start: bool = False) -> list[Method]:
        """The methods for a batch, in order. Each takes the games that are still unsolved.

        Picard iteration may spend what Newton's method would, so that the two together take at
        most about twice as long as the better one. But where the costs are not monotone, it decides
        which equilibrium a game reaches, and keeps the game for as long as it makes headway. It
        also gets a last turn, since it needs no derivatives and takes a game of any size.
        """
        picard = partial(PicardIteration, self.goal, self.picard())
        newton = self.newton(problem, from_neighbours=not has_start and problem.is_monotone)
        if self.method == "newton":
            return newton or _refuse_newton()
        if self.method == "picard" or self.update != "auto" or not newton:
            return [picard()]
        last = picard(patience=_LAST_PATIENCE)
        suits_newton = problem.is_monotone and not problem.model.traits.bang_bang
        if (suits_newton and is_stiff(problem)) or has_stiff_prices(problem):
            return [*newton, last]
        is_limited = problem.is_monotone or is_stiff(problem)
        budget = work_of_newton(problem, self.stop_at) if is_limited else math.inf
        return [picard(gives_way=True, budget=budget), *newton, last]

    def newton(
        self, problem: Problem, from_neighbours: bool = False, continuation: bool = True
    ) -> list[Method]:
        """Newton's method with each linear solver that suits the games, the cheapest first."""
        d, bang_bang = problem.eta.shape[1], problem.model.traits.bang_bang
        sharpen = PicardIteration(self.goal, replace(self.picard(), max_iterations=_SHARPENING))
        newton = partial(
            Newton, self.goal, from_neighbours=from_neighbours, continuation=continuation
        )
        barrier = partial(
            Barrier,
            self.goal,
            from_neighbours=from_neighbours,
            continuation=continuation,
            sharpen=sharpen,
        )
        suits = [
            (newton(Sparse.of), not bang_bang and d > _FEW_STATES),
            (newton(Condensed.of), not bang_bang and d <= _MOST_DENSE_STATES),
            (barrier(Banded.of), bang_bang and _FEW_STATES < d <= _MOST_BANDED_STATES),
            (barrier(Condensed.of), d <= _MOST_DENSE_STATES),
        ]
        return [method for method, holds in suits if holds]

    @property
    def goal(self) -> Goal:
        return Goal(self.accuracy, self.stop_at, self.max_iterations)

    def chunk_size(self, problem: Problem) -> int:
        return games_at_once(problem)

    @stage
    @torch.no_grad()
    def solve_from(self, problem: Problem, guess: Solution) -> Solution:
        def solve_once() -> Solution:
            expect(len(problem), self.stop_at)
            return in_turn(self.methods(problem, guess.is_near), problem, guess)

        return until_nothing_is_new(problem, solve_once)

    @torch.no_grad()
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        scores = torch.full_like(problem.eta[:, 0], torch.nan)
        for (games, u), (_, mu) in zip(parts_of(solution.u), parts_of(solution.mu), strict=True):
            scheme = Relaxation(problem[games], Mesh(u.edges))
            values, flow = u.at_nodes(), mu.at_nodes()
            tolerance = self.accuracy * magnitude(values)
            # A game that failed is scored as far as one solve goes; its status says so already.
            tolerance.masked_fill_(~solution.converged[games], torch.inf)
            if len(games) == 1 and (control := solution.controls.get(int(games))) is not None:
                scores[games] = score_of_control(scheme, control, values, flow, tolerance)
            else:
                best = scheme.best_response(values, flow, tolerance)
                scores[games] = regret(scheme, values, flow, best)
            scheme.warn_if_unsettled()
        return scores

    def inexact(self, solution: Solution) -> Tensor:
        assert solution.error is not None
        allowed = self.goal.allowed_error
        if not (doubtful := solution.converged & (solution.error > allowed)).any():
            return doubtful
        ends = parts_of(solution.u)[0][1].edges[:1, [0, -1]]
        sizes = torch.maximum(*map(magnitude, solution.u.at(ends).split(1, 2)))
        return doubtful & (solution.error > allowed * sizes)

    def advice(self, status: Status) -> str:
        if status == Status.MESH_LIMIT:
            return (
                f"{MAX_ELEMENTS:,} time elements do not reach solver.accuracy (now "
                f"{self.accuracy:g}). Raise that, or shorten T."
            )
        if self.method != "auto" and status != Status.NOT_THE_OPTIMUM:
            return (
                f"solver.method={self.method} did not solve it within {self.max_iterations} "
                "iterations, or does not suit it. Use solver.method=auto."
            )
        if status == Status.STALLED:
            return (
                "Neither iteration nor Newton's method makes headway. If a cost is affine in the "
                "control, give it a small quadratic term; otherwise shorten T, or give a start."
            )
        if status == Status.ITERATION_LIMIT and self.update != "auto":
            return (
                "Use solver.update=auto solver.damping=0, which turns to Newton's method where "
                f"iteration is slow, or raise solver.max_iterations (now {self.max_iterations})."
            )
        return super().advice(status)


def _refuse_newton() -> NoReturn:
    raise InputError(
        f"solver.method=newton takes a bang-bang game of at most {_MOST_BANDED_STATES} states. Use "
        "solver.method=auto."
    )
