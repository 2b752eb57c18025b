"""An epidemic under a lockdown, in the style of Aurell, Carmona, Dayanıklı and Laurière."""

from dataclasses import dataclass

from torch import Tensor

from mfgflow.errors import require_number
from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.library.shared import require_non_negative


@dataclass(kw_only=True)
class Lockdown(Game):
    """From `start` to `end` the rules cut contacts to `level`. A susceptible player picks a contact
    a in [0, 1], and pays for straying from the rules."""

    T: float = 50.0
    beta: Constant = 0.25
    gamma: Constant = 0.1
    c: Constant = 10.0
    c_I: Constant = 1.0
    level: Constant = 0.7
    start: Constant = 10.0
    end: Constant = 30.0

    states = ("S", "I", "R")
    infected = growing = ("I",)
    jumps = (("S", "I"), ("I", "R"))
    control_bounds = (0.0, 1.0)
    continuous_control = True

    @property
    def breaks(self) -> tuple[Constant, Constant]:
        return self.start, self.end

    def validate(self) -> None:
        require_non_negative(self, "beta", "gamma", "c_I", "start")
        require_number("c", self.c, above=0)
        require_number("level", self.level, at_least=0, at_most=1)
        require_number("end", self.end, at_least=float(self.start))

    def allowed(self, t: Tensor) -> Tensor:
        return 1 + (self.level - 1) * ((t >= self.start) & (t < self.end)).to(t.dtype)

    def best_control(self, u: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        risk = self.beta * mu[1] * (u[1] - u[0])
        return stack((self.allowed(t) * (1 - risk / self.c)).clamp(0, 1))

    def rates(self, control: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        return stack(self.beta * self.allowed(t) * control[0] * mu[1], self.gamma)

    def cost(self, control: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        return stack(self.c / 2 * (self.allowed(t) - control[0]) ** 2, self.c_I, 0.0)
