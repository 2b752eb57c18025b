"""A game's controls as unknowns x, each of which lies in [0, 1].

x is (unknowns, games, times). Its switching function is what the pre-Hamiltonian gains by a unit of
x.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.model.minimiser import Objective, find_owners
from mfgflow.model.probes import probes, spread
from mfgflow.model.problem import Problem
from mfgflow.solver.equations import Equations, Slopes, equations_of
from mfgflow.solver.time.paths import Paths

_ON_BOUND = 1e-9
"""A control that is interpolated to within this share of its interval from a bound is on it."""


class Box(ABC):
    """Its tensors lie on the CPU."""

    size: int
    """The unknowns at each time."""

    @abstractmethod
    def control(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def switching(self, x: Tensor, slope: Tensor) -> Tensor:
        """From the derivative of the pre-Hamiltonian in the control."""

    @abstractmethod
    def owners(self, problem: Problem) -> Tensor | None:
        """The state to which each unknown belongs, if each acts in one state only."""

    def slopes(
        self, equations: Equations, x: Tensor, u: Tensor, mu: Tensor
    ) -> tuple[Slopes, Tensor]:
        """The slopes under x, and its switching function."""
        slopes, slope = equations.slopes_and_switching(u, mu, mu.clamp_min(0), self.control(x))
        return slopes, self.switching(x, slope)


class Intervals(Box):
    """x is the share of the way from each control's lower bound to its upper one."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.width, self.size = low, high - low, len(low)

    def control(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.low.to(x), self.width.to(x), x)

    def switching(self, x: Tensor, slope: Tensor) -> Tensor:
        return self.width * slope

    def owners(self, problem: Problem) -> Tensor | None:
        u, mu, t = probes(problem.model.game)
        control = self.control(spread(u.new_empty(self.size, *u.shape[1:])))
        try:
            return find_owners(Objective(problem.model.at(t), u, mu), control)
        except InputError:
            return None


class Mixes(Box):
    """A mixed strategy over finite actions, by stick breaking. Each state goes through its choices
    in order, and x is the chance of passing over one. Its switching function is that of a player
    who has come so far, which keeps a later choice in view however seldom it is reached."""

    def __init__(self, counts: Tensor) -> None:
        self.passable = torch.arange(1, int(counts.max()))[:, None] < counts
        """Whether each state has a further choice after each one, (choices - 1, d)."""
        self.size = int(self.passable.sum())

    def control(self, x: Tensor) -> Tensor:
        chances = self._chances(x)
        reached = torch.cat([torch.ones_like(chances[:1]), chances[:-1].cumprod(0)])
        return (reached * (1 - chances)).flatten(0, 1)

    def switching(self, x: Tensor, slope: Tensor) -> Tensor:
        chances = self._chances(x)
        costs, gains = slope.reshape(chances.shape), []
        later = costs[-1]
        for cost, chance in zip(costs[:-1].flip(0), chances[:-1].flip(0), strict=True):
            gains.append(later - cost)
            later = cost + chance * gains[-1]
        return torch.stack(gains[::-1])[self.passable]

    def owners(self, problem: Problem) -> Tensor:
        return torch.nonzero(self.passable)[:, 1]

    def _chances(self, x: Tensor) -> Tensor:
        """(choices, d, games, times), with zeros from each state's last choice on."""
        chances = x.new_zeros(len(self.passable) + 1, self.passable.shape[1], *x.shape[1:])
        chances[:-1][self.passable.to(x.device)] = x
        return chances


def box_of(problem: Problem, bang_bang: bool) -> Box | None:
    """The mixed strategies over a game's actions, its declared box, or the one whose corners a
    bang-bang control takes. None if it has none of these, if autograd cannot follow it, or if it
    has aggregates, through which each control would act on all others."""
    if problem.model.action_table is not None:
        return Mixes(problem.model.action_table.counts)
    if problem.model.methods.take_q:
        return None
    u, mu, t = probes(problem.model.game)
    equations = equations_of(problem, t - problem.start)
    control = equations.game.best_control(u, mu)
    if (bounds := equations.game.bounds(u)) is not None:
        box = Intervals(*(torch.zeros_like(control[:, :1, :1]) + end for end in bounds))
    elif bang_bang:
        box = Intervals(control.amin((1, 2), keepdim=True), control.amax((1, 2), keepdim=True))
    else:
        return None
    try:
        slope = box.slopes(equations, torch.full_like(control, 0.5), u, mu)[1]
    except RuntimeError:
        return None
    return box if slope.isfinite().all() and slope.any() else None


@dataclass
class MixedControl:
    """The control of one game, where it does not follow from u."""

    box: Box
    x: Paths

    def to(self, device: torch.device) -> "MixedControl":
        return MixedControl(self.box, self.x.to(device))

    def at(self, t: Tensor) -> Tensor:
        """(controls, 1, times)"""
        x = self.x.at(t)
        return self.box.control(torch.where(x < _ON_BOUND, 0, torch.where(x > 1 - _ON_BOUND, 1, x)))
