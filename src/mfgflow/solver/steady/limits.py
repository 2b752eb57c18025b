"""The equation mu = m, where m is the distribution in which the chain of the best control ends.

It has the same solutions as Q' mu = 0. But where parts of the chain exchange mass slowly, Q' mu is
within rounding of zero however the mass is split among them, while m - mu is that very error. So
every steady state is held against m, and one that is off is solved again with m - mu as its drift.
"""

import numpy as np
import torch
from torch import Tensor

from mfgflow.model.probes import spread
from mfgflow.solver.steady.balance import Balance, Linearised, Reading, Solve, State, size_of
from mfgflow.solver.steady.elimination import limit_distribution

TRACE = 1e-6
"""A mass, a share of a control's box or a relative change of u that may be the solve's error."""
_VANISHED = 1e-3
"""A rate that such a change takes below this share of itself may be zero."""


class Limits(Balance):
    """The population moves straight towards m, at the pace of the fastest jump."""

    def __init__(self, balance: Balance, state: State) -> None:
        vars(self).update(vars(balance))
        self.is_open, self.closed_classes = _communication(balance, state)
        self._state = state

    @property
    def gap(self) -> float:
        """The largest entry of m - mu, at the state whose open jumps count here."""
        mu = self._state.mu
        return float((self.limit(self.read(self._state).rates, mu) - mu).abs().max())

    def limit(self, rates: Tensor, mu: Tensor) -> Tensor:
        return limit_distribution(self.jumps, rates * self.is_open, mu)

    def is_determined(self, state: State) -> bool:
        """Whether a small m - mu proves a small error.

        It does not at a bifurcation, where m follows a change of mu all but fully. Nor does it
        where an exchange is too slow even for float64's exponents, so that m depends on its start
        although each population has one closed class.
        """
        here, other = Linearised(self, state), self.shares.kept(state.mu * spread(state.mu))
        probe = torch.cat([other - state.mu, 0 * state.x])
        move = here.stepper(100 / (TRACE * here.fastest))(here.fastest * probe, 0.0)
        if TRACE * state.moved(move).mu.sub(state.mu).abs().max() > probe.abs().max():
            return False
        starts = torch.stack([state.mu, self.shares.kept(spread(state.mu) ** 8)])
        first, second = self.limit(here.reading.rates, starts)
        return self.closed_classes > len(self.shares.names) or first.allclose(second, 0, TRACE)

    def drift(self, rates: Tensor, mu: Tensor) -> Tensor:
        return self.fastest(rates) * (self.limit(rates, mu) - mu)

    def drift_response(self, rates: Tensor, mu: Tensor) -> Solve:
        before, pace = self.limit(rates, mu), self.fastest(rates)
        return lambda other: pace * (self.limit(other, mu) - before)

    def forward(self, state: State, reading: Reading, shift: float) -> Solve:
        return lambda drift: drift / (shift + self.fastest(reading.rates))


def _communication(balance: Balance, state: State) -> tuple[Tensor, int]:
    """The jumps that count, and the number of sets of states that nobody leaves by them.

    Where players have stopped moving, or a disease has died out, a rate is zero but for the solve's
    error. In unlimited time it would still empty a set of states, so such a way out does not count.
    """
    from scipy.sparse.csgraph import connected_components

    rates, mu = balance.read(state).rates, state.mu.masked_fill(state.mu < TRACE, 0)
    is_sure = rates > 0
    for step in (TRACE, -TRACE):
        u = state.u + step * size_of(state.u) * spread(state.u)
        nearby = State(u, mu, (state.x + step).clamp(0, 1))
        is_sure &= ~(balance.read(nearby).rates < _VANISHED * rates)
    count, classes = connected_components(balance.jumps.graph(is_sure), connection="strong")
    source, target = (classes[x.numpy()] for x in balance.jumps.ends(mu.device))
    transient = np.unique(source[is_sure.numpy() & (source != target)])
    return torch.from_numpy((source == target) | np.isin(source, transient)), count - len(transient)
