"""What an equilibrium is. Every solver, error estimate and network reads it here.

A player in state x pays the running cost f(x, a, mu), jumps to y at the rate Q(x, y, a, mu), and
discounts at the rate r. With the pre-Hamiltonian L(x, a) = f + sum_y Q(x, y) (u(y) - u(x)),

    -du(x)/dt = L(x, a) - r u(x),                                  u(T) = g(kappa, mu(T)),
    dmu(x)/dt = sum_y mu(y) Q(y, x) - mu(x) sum_y Q(x, y),         mu(0) = eta,

where at each time the control a minimises L. Mostly that makes a a function of u and mu. Where
players are indifferent it does not: a is then an unknown of its own, and that dL/da vanishes
inside the control's box is one more equation.

A planner minimises the mean cost of all players. Its u is the marginal social cost of a player, and
has the same equations with what that player costs the others added:

    -du(x)/dt = L(x, a) + sum_y mu(y) dL(y, a)/dmu(x) - r u(x),
    u(T, x) = g(x) + sum_y mu(y) dg(y)/dmu(x).

Source: Hofgard, Cohen and Laurière, "Operator Learning for Families of Finite-State Mean-Field
Games".
"""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mfgflow.model.problem import Problem


class Slopes(NamedTuple):
    value: Tensor
    """-du/dt, which is u's slope in its own direction of time."""
    flow: Tensor
    """dmu/dt"""
    rates: Tensor


class Equations(ABC):
    """Those of a batch at the times t, which broadcast against (games, times). Without a
    `control`, the players take the best one."""

    uses_autograd: bool
    """Whether the slopes themselves are found by autograd."""
    has_envelope: bool
    """Whether the derivative of u's slope in u is Q - r alone, as the envelope theorem says."""

    def __init__(self, problem: Problem, t: Tensor) -> None:
        self.problem, self.game = problem, problem.at(t)

    def deviating(self, u: Tensor, mu: Tensor, control: Tensor | None = None) -> Self:
        """Those of a deviating player, while the population mu plays the best control for u, or a
        given one. The aggregates then stay as they are, whatever that player does."""
        own = copy.copy(self)
        own.game = self.game.deviating(u, mu)
        return own

    @abstractmethod
    def undiscounted_slope(self, u: Tensor, mu: Tensor) -> Tensor:
        """The slope of u without its term r u, for a solver that takes that implicitly."""

    @abstractmethod
    def _charged(self, pre_hamiltonian: Tensor, control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        """The same under a given control, from its L."""

    def value_slope(self, u: Tensor, mu: Tensor) -> Tensor:
        return self._discounted(self.undiscounted_slope(u, mu), u)

    def flow_slope(self, u: Tensor, mu: Tensor, control: Tensor | None = None) -> Tensor:
        if control is None:
            return self.game.drift(u, mu)
        return self.game.jumps.net_inflow(self.game.rates(control, mu), mu)

    def slopes(self, u: Tensor, mu: Tensor, seen: Tensor, control: Tensor | None = None) -> Slopes:
        """Both slopes from one call of the game. The game is shown `seen`, which is mu without
        negative masses. The mass that moves is mu itself, so that it can pass through zero."""
        control = self.game.best_control(u, seen) if control is None else control
        rates, pre_hamiltonian = self._play(control, u, seen)
        return Slopes(
            self._discounted(pre_hamiltonian, u), self.game.jumps.net_inflow(rates, mu), rates
        )

    def slopes_and_switching(
        self, u: Tensor, mu: Tensor, seen: Tensor, control: Tensor
    ) -> tuple[Slopes, Tensor]:
        """The slopes under a given control, and the switching function dL/da."""
        with torch.inference_mode(False), torch.enable_grad():
            # They are cloned, since autograd cannot keep what was made in inference mode.
            u, mu, seen, control = (y.detach().clone() for y in (u, mu, seen, control))
            rates, pre_hamiltonian = self.game.play(control.requires_grad_(), u, seen)
            (switching,) = torch.autograd.grad(pre_hamiltonian.sum(), control)
        with torch.no_grad():
            value = self._discounted(self._charged(pre_hamiltonian, control.detach(), u, seen), u)
            return Slopes(
                value.detach(), self.game.jumps.net_inflow(rates, mu), rates.detach()
            ), switching

    def _play(self, control: Tensor, u: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
        rates, pre_hamiltonian = self.game.play(control, u, mu)
        return rates, self._charged(pre_hamiltonian, control, u, mu)

    def _discounted(self, pre_hamiltonian: Tensor, u: Tensor) -> Tensor:
        rate = self.problem.discount
        return pre_hamiltonian if rate is None else pre_hamiltonian - rate * u


class PlayerEquations(Equations):
    """Those of a Nash equilibrium."""

    uses_autograd = False

    def __init__(self, problem: Problem, t: Tensor) -> None:
        super().__init__(problem, t)
        self.has_envelope = not self.game.take_q

    def undiscounted_slope(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.game.hamiltonian(u, mu)

    def _charged(self, pre_hamiltonian: Tensor, control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        return pre_hamiltonian


class PlannerEquations(Equations):
    """Those of a social optimum, in which each player pays a toll for what they cost the others."""

    uses_autograd, has_envelope = True, False
    _toll: Tensor | None = None
    """That of each state, where it is held."""

    def deviating(self, u: Tensor, mu: Tensor, control: Tensor | None = None) -> Self:
        """The tolls stay as they are too."""
        own = super().deviating(u, mu)
        control = own.game.best_control(u, mu) if control is None else control
        own._toll = self._play(control, u, mu)[1] - own.game.pre_hamiltonian(control, u, mu)
        return own

    def undiscounted_slope(self, u: Tensor, mu: Tensor) -> Tensor:
        return self._play(self.game.best_control(u, mu), u, mu)[1]

    def _charged(self, pre_hamiltonian: Tensor, control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        toll = self.game.externality(control, u, mu) if self._toll is None else self._toll
        return pre_hamiltonian + toll


def equations_of(problem: Problem, t: Tensor) -> Equations:
    return (PlannerEquations if problem.model.planner else PlayerEquations)(problem, t)
