"""An epidemic under a lockdown, in the style of Aurell, Carmona, Dayanıklı and Laurière."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import require_count, require_number
from mfgflow.games.base import MAX_BREAKS, Constant, Game, stack
from mfgflow.games.constants import Vector
from mfgflow.games.library.shared import require_non_negative


@dataclass(kw_only=True)
class _UnderRules(Game):
    """A susceptible player picks a contact a in [0, 1], and pays for straying from the rules."""

    T: float = 50.0
    beta: Constant = 0.25
    gamma: Constant = 0.1
    c: Constant = 10.0
    c_I: Constant = 1.0

    states = ("S", "I", "R")
    control_names = ("contact",)
    infected = growing = ("I",)
    jumps = (("S", "I"), ("I", "R"))
    control_bounds = (0.0, 1.0)
    continuous_control = True

    def validate(self) -> None:
        require_non_negative(self, "beta", "gamma", "c_I")
        require_number("c", self.c, above=0)

    @abstractmethod
    def allowed(self, t: Tensor) -> Tensor:
        """The contact that the rules allow."""

    def best_control(self, u: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        risk = self.beta * mu[1] * (u[1] - u[0])
        return stack((self.allowed(t) * (1 - risk / self.c)).clamp(0, 1))

    def rates(self, control: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        return stack(self.beta * self.allowed(t) * control[0] * mu[1], self.gamma)

    def cost(self, control: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        return stack(self.c / 2 * (self.allowed(t) - control[0]) ** 2, self.c_I, 0.0)


@dataclass(kw_only=True)
class Lockdown(_UnderRules):
    """From `start` to `end` the rules cut contacts to `level`."""

    level: Constant = 0.7
    start: Constant = 10.0
    end: Constant = 30.0

    @property
    def breaks(self) -> tuple[Constant, Constant]:
        return self.start, self.end

    def validate(self) -> None:
        super().validate()
        require_non_negative(self, "start")
        require_number("level", self.level, at_least=0, at_most=1)
        require_number("end", self.end, at_least=float(self.start))

    def allowed(self, t: Tensor) -> Tensor:
        return 1 + (self.level - 1) * ((t >= self.start) & (t < self.end)).to(t.dtype)


@dataclass(kw_only=True)
class LockdownSchedule(_UnderRules):
    """The horizon has as many equal parts as the `schedule` has levels, and in each part the rules
    cut contacts to its level."""

    schedule: Vector = (1.0, 1.0, 0.7, 0.7, 0.7, 0.7, 1.0, 1.0, 1.0, 1.0)

    @property
    def breaks(self) -> list[float]:
        parts = len(self.schedule)
        return (self.T * np.arange(1, parts) / parts).tolist()

    def validate(self) -> None:
        super().validate()
        require_count("The number of levels in the schedule", len(self.schedule), 1, MAX_BREAKS)
        for level in self.schedule:
            require_number("Each level of the schedule", level, at_least=0, at_most=1)

    def allowed(self, t: Tensor) -> Tensor:
        part = torch.bucketize(t.contiguous(), t.new_tensor(self.breaks), right=True)
        # Broadcasting the levels over the times would give the gradient an entry for each pair.
        levels, part = self.schedule[..., 0].T, torch.atleast_2d(part)
        return levels.take_along_dim(part, 1)
