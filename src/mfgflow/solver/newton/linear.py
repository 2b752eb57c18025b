"""How the linear equations of a Newton step are solved.

With the Jacobian J of the defect R, a step is the move s for which -J s = R(z).
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from mfgflow.solver.newton.system import Point, System


class Jacobian(ABC):
    """The Jacobian at one point, prepared for solving. Arrays have the shape of z."""

    defect: Tensor
    """R at that point."""

    @abstractmethod
    def solve(self, defect: Tensor, accuracy: float) -> tuple[Tensor, float]:
        """The move that cancels a defect, and the share of the defect that it leaves. An iterative
        solve stops once that is within `accuracy`."""

    @abstractmethod
    def norm(self, defect: Tensor) -> float:
        """The size of a defect, by which a line search judges its trials."""


class LinearSolver(ABC):
    """It serves one system, and may keep what it has factored for the points that follow."""

    name: ClassVar[str]
    nodes: ClassVar[int]
    """The Gauss nodes of an element that suit it."""
    first_cuts: ClassVar[int]
    """Each element of Picard's first mesh is cut into so many, since these have fewer nodes."""

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def linearise(self, point: Point) -> Jacobian: ...

    def decay_rates(self, point: Point) -> Tensor | float:
        """How fast an error in each unknown dies out, (2 d, elements), if that is known."""
        return 0.0
