"""Controls in a box as unknowns of Newton's method, by a primal-dual interior-point method.

A bang-bang control has no useful derivative in u, and in a mixed equilibrium it is no function of
u at all. So each control is an unknown x in (0, 1) between its bounds, with multipliers for both,
and their products with the distances to the bounds are all a `weight` that is driven to zero
(Nocedal and Wright, Numerical Optimization, chapter 19). Arrays are (controls, nodes).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.model.minimiser import Objective, find_owners
from mfgflow.model.probes import probes, spread
from mfgflow.model.problem import Problem
from mfgflow.solver.equations import Equations, Slopes
from mfgflow.solver.time.paths import Paths

_KEPT = 0.02
"""A step leaves at least this share of a control's distance to a bound, and of a multiplier."""
_ON_BOUND = 1e-9
"""A control that is interpolated to within this share of its interval from a bound is on it."""


@dataclass
class Box:
    """The bounds (controls, 1, 1) of the controls."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, problem: Problem, bang_bang: bool) -> "Box | None":
        """The declared box, or the one whose corners a bang-bang control takes. None if the game
        has neither, or is written in a way that autograd cannot follow."""
        u, mu, t = probes(problem.model.game)
        equations, bounds = Equations(problem, t - problem.start), problem.model.game.control_bounds
        control = equations.game.best_control(u, mu)
        if bounds is not None:
            low, high = (torch.zeros_like(control[:, :1, :1]) + end for end in bounds)
        elif bang_bang:
            low, high = control.amin((1, 2), keepdim=True), control.amax((1, 2), keepdim=True)
        else:
            return None
        box = cls(low, high)
        try:
            slope = box.slopes(equations, torch.full_like(control, 0.5), u, mu)[1]
        except RuntimeError:
            return None
        return box if slope.isfinite().all() and slope.any() else None

    @property
    def size(self) -> int:
        """The unknowns x at each node."""
        return len(self.low)

    def owners(self, problem: Problem) -> Tensor | None:
        """The state to which each x belongs, if each acts in one state only."""
        u, mu, t = probes(problem.model.game)
        control = self.control(spread(u.new_empty(self.size, *u.shape[1:])))
        try:
            return find_owners(Objective(problem.model.at(t), u, mu), control)
        except InputError:
            return None

    def control(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.low, self.high - self.low, x)

    def slopes(
        self, equations: Equations, x: Tensor, u: Tensor, mu: Tensor
    ) -> tuple[Slopes, Tensor]:
        """The slopes under the controls x, and the derivative of the cost to go in x."""
        slopes, switching = equations.slopes_and_switching(u, mu, mu.clamp_min(0), self.control(x))
        return slopes, (self.high - self.low) * switching


@dataclass
class MixedControl:
    """The control of one game, where it does not follow from u."""

    box: Box
    x: Paths

    def to(self, device: torch.device) -> "MixedControl":
        return MixedControl(
            Box(self.box.low.to(device), self.box.high.to(device)), self.x.to(device)
        )

    def at(self, t: Tensor) -> Tensor:
        """(controls, 1, times)"""
        x = self.x.at(t)
        return self.box.control(torch.where(x < _ON_BOUND, 0, torch.where(x > 1 - _ON_BOUND, 1, x)))


@dataclass
class Interior:
    """The controls, and the multipliers of their lower and upper bounds."""

    x: Tensor
    lower: Tensor
    upper: Tensor
    weight: float
    active: Tensor | None = None
    """The active set, where x is held on a bound, so that no mass leaks through it."""

    @classmethod
    def centred(cls, x: Tensor, weight: float) -> "Interior":
        return cls(x, weight / x, weight / (1 - x), weight)

    def linearised(self, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the cost to go with the barrier, and the inverse of its curvature. Their
        product is the move of x with the sign reversed, if u and mu stay as they are."""
        x = self.x
        gradient = slope - self.weight / x + self.weight / (1 - x)
        inverse = 1 / (curvature + self.lower / x + self.upper / (1 - x))
        if self.active is None:
            return gradient, inverse
        return gradient.masked_fill(self.active, 0), inverse.masked_fill(self.active, 0)

    def moved(self, move: Tensor) -> tuple["Interior", Tensor]:
        """After a Newton step, and how much of x's move had to be held back. Each node is held
        back on its own, or one of them would stop the switches everywhere from moving."""
        x = self.x
        new = torch.clamp(x + move, _KEPT * x, 1 - _KEPT * (1 - x))
        lower = ((self.weight - self.lower * move) / x).maximum(_KEPT * self.lower)
        upper = ((self.weight + self.upper * move) / (1 - x)).maximum(_KEPT * self.upper)
        return replace(self, x=new, lower=lower, upper=upper), (x + move - new).abs()

    def moved_to(self, nodes: Tensor, others: Tensor) -> "Interior":
        """From one set of times (1, nodes) to another. The logit of x is interpolated, which keeps
        the controls inside their box and their tails in proportion."""
        logits = Paths(nodes, self.x.logit()[:, None]).at(others.clamp(nodes[0, 0], nodes[0, -1]))
        return Interior.centred(logits[:, 0].sigmoid(), self.weight)
