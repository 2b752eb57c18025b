"""A method is one way to the equilibria of a batch. None knows which one comes after it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import torch

from mfgflow.model.problem import Problem
from mfgflow.solver.solution import Solution
from mfgflow.solver.time.norms import allowed_error


@dataclass(frozen=True)
class Goal:
    """The settings of `Accurate` that say when a game is solved, and when to stop trying."""

    accuracy: float
    tolerance: float
    max_iterations: int

    @property
    def allowed_error(self) -> float:
        return allowed_error(self.accuracy, self.tolerance)


class Method(Protocol):
    def __call__(self, problem: Problem, start: Solution) -> Solution:
        """The games that it has solved, and for each other game its best iterate, with a status
        that says why it stopped. Its iterations are added to those of the start."""


def in_turn(methods: Iterable[Method], problem: Problem, start: Solution) -> Solution:
    """Each method takes the games that those before it have left, from their best iterates."""
    positions, solved = torch.arange(len(problem), device=problem.device), []
    for method in methods:
        start = method(problem, start)
        if start.converged.all():
            break
        if start.converged.any():
            done, left = (torch.nonzero(x)[:, 0] for x in (start.converged, ~start.converged))
            solved.append((positions[done], start.of(done)))
            positions, problem, start = positions[left], problem[left], start.of(left)
    return Solution.placed([*solved, (positions, start)])
