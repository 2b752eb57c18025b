"""Controls in a box as unknowns of Newton's method, by a primal-dual interior-point method.

A bang-bang control has no useful derivative in u, and in a mixed equilibrium it is no function of
u at all. So each control is an unknown x in (0, 1) between its bounds, with multipliers for both,
and their products with the distances to the bounds are all a `weight` that is driven to zero
(Nocedal and Wright, Numerical Optimization, chapter 19). Arrays are (controls, nodes).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.solver.time.paths import Paths

_KEPT = 0.02
"""A step leaves at least this share of a control's distance to a bound, and of a multiplier."""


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
        """The gradient of the pre-Hamiltonian with the barrier, and the inverse of its curvature.
        Their product is the move of x with the sign reversed, if u and mu stay as they are."""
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
