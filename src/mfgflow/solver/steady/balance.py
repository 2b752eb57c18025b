"""The equations of a steady state, for one game on the CPU. Vectors are (rows,).

With the pre-Hamiltonian L and the generator Q of the best control, whose transpose is Q',

    L(x) - r u(x) = c,        Q' mu = 0.

Under a discount c is zero. Without one, c is each population's cost per unit of time, and the
mean of u over that population is zero. For a given population, the first equation is solved by
policy iteration. The second is approached by implicit steps of a duration tau,

    (1 / tau - Q') dmu - dQ' mu = Q' mu,

in which u keeps to its equation. GMRES solves that with directional differences of the game, and
with sparse LUs of Q as its preconditioner. A step keeps the mass of each population, and is well
posed even where Q has several stationary distributions.

A bang-bang control is an unknown x within its box, since players may be indifferent. With the
switching function s, its equation is x = clip(x - s / (a scale)).

Source: Achdou, Han, Lasry, Lions and Moll, "Income and Wealth Distribution in Macroeconomics: A
Continuous-Time Approach", for policy iteration by implicit steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgflow.games.populations import Shares
from mfgflow.model.problem import Problem
from mfgflow.solver.equations import equations_of
from mfgflow.solver.krylov import gmres
from mfgflow.solver.newton.box import box_of
from mfgflow.solver.time.sweeps import pattern_of
from mfgflow.solver.work import CALL

_LEAST_SHIFT = 1e-9
"""A step of policy iteration is discounted by at least this share of the largest rate."""
_FIRST_POLICIES, _LATER_POLICIES = 100, 15
"""The most steps of policy iteration: from u = 0, and from the u that a step has foretold."""
_SETTLED = 1e-9
_DIFFERENCE = 1e-7
_SMALL_MASS = 1e-4
"""A mass counts against itself plus this, in differences and in linear solves."""
"""The relative step of a directional difference lies near the root of the rounding error."""
_FORCING, _MOST_PRODUCTS = 1e-3, 100
"""GMRES stops at this share of its right-hand side, or after so many products."""
_MISMATCH = 1e-6
"""The control x may cost this share of u more than the game's own best control."""
_SWITCHING_SCALE = 0.3
"""A control crosses its whole box for this share of the largest switching function."""

Solve = Callable[[Tensor], Tensor]


class State(NamedTuple):
    u: Tensor
    mu: Tensor
    x: Tensor
    """The controls as shares of their box. It has no rows where they follow from u."""

    def moved(self, move: Tensor) -> "State":
        du, dmu, dx = move.split([len(self.u), len(self.mu), len(self.x)])
        return State(self.u + du, self.mu + dmu, self.x + dx)


class Reading(NamedTuple):
    """What the game makes of a state."""

    value: Tensor
    """L - r u - c"""
    rates: Tensor
    control_move: Tensor
    """What the equation of x would add to it."""


class Balance:
    """The equations of one game's steady state."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equations = problem, equations_of(problem, problem.eta.new_zeros(1, 1))
        self.shares, self.jumps = Shares.of(problem.model.plain), self.equations.game.jumps
        self.discount = float(problem.discount or 0)
        self.box = box_of(problem, True) if problem.model.traits.bang_bang else None
        self._switching_scale = 1.0

    def blank_state(self) -> State:
        mu = self.problem.eta[0]
        x = mu.new_full((0 if self.box is None else self.box.size,), 0.5)
        return State(torch.zeros_like(mu), mu, x)

    def first_state(self) -> State | None:
        state = self.with_value(self.blank_state(), _FIRST_POLICIES)
        if state is not None and self.box is not None:
            switching = self.box.slopes(self.equations, *_columns(state.x, state.u, state.mu))[1]
            self._switching_scale = _SWITCHING_SCALE * float(switching.abs().max()) or 1.0
        return state

    def control(self, state: State) -> Tensor:
        """(controls, 1, 1)"""
        x, u, mu = _columns(state.x, state.u, state.mu)
        return self.equations.game.best_control(u, mu) if self.box is None else self.box.control(x)

    def read(self, state: State) -> Reading:
        return Reading(*(y[:, 0] for y in self._read(*(x[:, None] for x in state))))

    def near(self, state: State, count: int) -> tuple[Reading, Callable[[Tensor], Reading]]:
        """The reading of a state, and what gives it after a tiny move of the first so many of the
        unknowns u, mu and x.

        Each move takes a call of the game, unless the game is so small that one call can take a
        copy of the state for each unknown. The moves are then products with that Jacobian.
        """
        values = torch.cat(state)
        if count * self.problem.model.breadth > CALL:
            unmoved = values.new_zeros(len(values) - count)
            return self.read(state), lambda move: self.read(state.moved(torch.cat([move, unmoved])))
        steps = _DIFFERENCE * self.sizes(state)[:count]
        copies = values[:, None].repeat(1, 1 + count)
        copies.diagonal(1).add_(steps)
        parts = self._read(*copies.split([len(y) for y in state]))
        read, rows = torch.cat(parts), [len(part) for part in parts]
        here, jacobian = read[:, 0], (read[:, 1:] - read[:, :1]) / steps
        return Reading(*here.split(rows)), lambda move: Reading(
            *here.addmv(jacobian, move).split(rows)
        )

    def sizes(self, state: State) -> Tensor:
        """What a change of each unknown counts against."""
        of_u = torch.full_like(state.u, size_of(state.u))
        return torch.cat([of_u, state.mu + _SMALL_MASS, torch.ones_like(state.x)])

    def _read(self, u: Tensor, mu: Tensor, x: Tensor) -> list[Tensor]:
        """The fields of a `Reading` for several states, all as (rows, states)."""
        u, mu, x = (y[..., None] for y in (u, mu, x))
        if self.box is None:
            slopes, move = self.equations.slopes(u, mu, mu), x
        else:
            slopes, switching = self.box.slopes(self.equations, x, u, mu)
            move = (x - switching / self._switching_scale).clamp(0, 1) - x
        fields = self._centred(slopes.value, mu), slopes.rates.expand(-1, *u.shape[1:]), move
        return [y[..., 0] for y in fields]

    def is_best(self, state: State) -> bool:
        """Whether the state's control costs no more than the game's own best control."""
        if self.box is None:
            return True
        (u, mu), game = _columns(state.u, state.mu), self.equations.game
        loss = game.pre_hamiltonian(self.control(state), u, mu) - game.hamiltonian(u, mu)
        return bool(loss.max() <= _MISMATCH * size_of(state.u))

    def with_value(self, state: State, most: int = _LATER_POLICIES) -> State | None:
        """The state with the u that responds best to its mu, if policy iteration finds one."""
        for _ in range(most):
            if (step := self._value_step(state)) is None:
                break
            state = state._replace(u=self._centred(state.u + step, state.mu))
            if step.abs().max() <= value_tolerance(state.u):
                return state
        return None

    def _value_step(self, state: State) -> Tensor | None:
        """Newton's step for u, or None if the game is not finite."""
        if self.equations.has_envelope:
            reading, read_after = self.read(state), None
        else:
            reading, read_after = self.near(state, len(state.u))
        if not (reading.value.isfinite().all() and reading.rates.isfinite().all()):
            return None
        shift, backward = self.backward(state, reading)
        if read_after is None:
            return backward(reading.value)

        def product(move: Tensor) -> Tensor:
            step = _DIFFERENCE * size_of(state.u) / float(move.abs().max().clamp_min(1e-100))
            return backward(shift * move - (read_after(step * move).value - reading.value) / step)

        return _gmres(product, backward(reading.value))

    def backward(self, state: State, reading: Reading) -> tuple[float, Solve]:
        """An implicit step in time, which is so short that it at most doubles u."""
        shift = float(reading.value.abs().max()) / size_of(state.u)
        shift += _LEAST_SHIFT * self.fastest(reading.rates)
        solve = self._solve(reading.rates, shift + self.discount, "N")
        return shift, lambda values: self._centred(solve(values), state.mu)

    def drift(self, rates: Tensor, mu: Tensor) -> Tensor:
        """Q' mu"""
        return self.jumps.net_inflow(rates, mu)

    def drift_response(self, rates: Tensor, mu: Tensor) -> Solve:
        """From other rates, the change that they make to the drift of mu."""
        return lambda other: self.drift(other - rates, mu)

    def forward(self, state: State, reading: Reading, shift: float) -> Solve:
        """The solve with shift - Q', less the mass that rounding adds to it."""
        solve, shares = self._solve(reading.rates, shift, "T"), self.shares

        def moved(inflow: Tensor) -> Tensor:
            move = solve(inflow)
            return move - state.mu * (shares.totals(move) / shares.totals(state.mu))[shares.home]

        return moved

    def _solve(self, rates: Tensor, shift: float, transposed: str) -> Solve:
        """With shift - Q, or with its transpose."""
        pattern = pattern_of(self.jumps)
        (factors,) = pattern.factors(rates.clamp_min(0).numpy()[None], np.array([[shift]]))
        order = pattern.place.argsort()
        return lambda y: torch.from_numpy(factors.solve(y[order].numpy(), transposed))[
            pattern.place
        ]

    def fastest(self, rates: Tensor) -> float:
        return float(self.jumps.sum_by_source(rates).max()) or 1.0

    def _centred(self, values: Tensor, mu: Tensor) -> Tensor:
        return values if self.discount else values - self.shares.mean(values, mu)


class Linearised:
    """The equations near a state whose u responds best to its mu."""

    def __init__(self, balance: Balance, state: State) -> None:
        self.balance, self.state, self.reading = balance, state, balance.read(state)
        self.fastest = balance.fastest(self.reading.rates)
        drift = balance.drift(self.reading.rates, state.mu)
        self.motion = torch.cat([drift, self.fastest * self.reading.control_move])
        """The drift of mu, and then that of x."""

    def stepper(self, duration: float) -> Callable[[Tensor, float], Tensor]:
        """What turns a motion into the move of u, mu and x in an implicit step of this duration.
        A move whose first guess is within a given size is left at that."""
        balance, state, d = self.balance, self.state, len(self.state.u)
        shift, backward = balance.backward(state, self.reading)
        forward = balance.forward(state, self.reading, 1 / duration)
        # A difference must not step an empty state below zero.
        here = state._replace(mu=state.mu + 2 * _DIFFERENCE * _SMALL_MASS)
        sizes = balance.sizes(state)
        before, read_after = balance.near(here, len(sizes))
        response = balance.drift_response(before.rates, state.mu)
        unit = sizes.clone()
        unit[d : 2 * d] += forward(self.motion[:d]).clamp_min(0)

        def product(scaled: Tensor) -> Tensor:
            move = scaled * unit
            step = _DIFFERENCE / float((move / sizes).abs().max().clamp_min(1e-100))
            after = read_after(step * move)
            du, dmu, dx = move.split([d, d, len(state.x)])
            rows = [
                backward(shift * du - (after.value - before.value) / step),
                dmu - forward(response(after.rates) / step),
                dx / (duration * self.fastest) - (after.control_move - before.control_move) / step,
            ]
            return torch.cat(rows) / unit

        def move_for(motion: Tensor, negligible: float) -> Tensor:
            wanted = torch.cat([0 * state.u, forward(motion[:d]), motion[d:] / self.fastest])
            return (
                wanted
                if wanted.abs().sum() <= negligible
                else unit * _gmres(product, wanted / unit)
            )

        return move_for


def value_tolerance(u: Tensor) -> float:
    """The step of policy iteration at which it ends."""
    return _SETTLED * size_of(u)


def _gmres(product: Solve, wanted: Tensor) -> Tensor:
    return gmres(product, wanted, _MOST_PRODUCTS, rtol=_FORCING).solution


def size_of(u: Tensor) -> float:
    return max(1.0, float(u.abs().max()))


def _columns(*vectors: Tensor) -> list[Tensor]:
    return [values[:, None, None] for values in vectors]
