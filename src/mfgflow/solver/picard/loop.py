"""The Picard loop, which is the paper's Algorithm 2.

From a guess m of the flow, each iteration takes

    u = the value of the best response to m,    mu = the flow that u makes,    m <- update(m, mu).

It stops when the change of u, and the gap between mu and m, are both within the tolerance. The gap
counts for more where u has been seen to move more than m does. Each solve is carried only a little
below the last residual, and what it leaves unsolved counts towards the next.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from mfgflow.solver.picard.updates import RULES, Iteration
from mfgflow.solver.status import report
from mfgflow.solver.time.norms import distance
from mfgflow.solver.work import Budget

_INNER_SHARE = 0.05
"""Each solve is carried this far below the last residual: more is wasted on a wrong guess."""
_FLOOR_SHARE = 0.25
"""But no further than this share of the tolerance."""
_FIRST_RESIDUAL = 2.0
"""What is assumed before the first iteration: more than any gap between two distributions."""
_ABOVE_NOISE = 10.0
"""A change of u tells the coupling only if it is this many times what the solves left."""
_MOST_COUPLING = 1e3
"""Beyond it, the tolerance on mu would fall below its rounding error."""

State = tuple[Tensor, Tensor, Tensor]
"""u, mu and the guess of mu, each (d, games, nodes)."""


class Scheme(Protocol):
    """A discretisation. Each solve returns its result and a bound on what it left unsolved."""

    budget: Budget

    def backward(self, mu: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]: ...

    def forward(self, u: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass
class Picard:
    update: str
    damping: float
    max_iterations: int

    def iterate(
        self,
        scheme: Scheme,
        state: State,
        iteration: Iteration,
        tolerance: Tensor,
        most: int,
        align: Callable[..., Sequence[Tensor]] | None = None,
    ) -> State:
        """Advance the state until all games are within `tolerance`, or `most` times. `align` may
        move the mesh after each backward solve, and gives the state on it."""
        u, mu, guess = state
        update = RULES[self.update](iteration, self.damping)
        change = gap = iteration.residual.clamp_max(_FIRST_RESIDUAL)
        iteration.residual = torch.full_like(change, torch.inf)
        floor, move, u_left = _FLOOR_SHARE * tolerance, iteration.residual, iteration.residual
        for _ in range(min(most, self.max_iterations - int(iteration.count.max()))):
            iteration.count += iteration.residual > tolerance
            unsolved = u_left
            # Near a switch, a small error in u is a large one in mu.
            u_floor = floor * (change / gap).nan_to_num(1).clamp(1 / _MOST_COUPLING, 1)
            new, u_left = scheme.backward(guess, u, torch.maximum(_INNER_SHARE * change, u_floor))
            change, u = distance(new, u), new
            # Under strong coupling, a small gap in mu is a large error in u.
            seen = (change > _ABOVE_NOISE * (tolerance + unsolved + u_left)) & (move > 0)
            iteration.coupling = torch.where(seen, change / move, iteration.coupling).clamp(
                1, _MOST_COUPLING
            )
            mu_floor = floor / iteration.coupling
            if align is not None:
                u, mu, guess = align(u, mu, guess)
            mu, mu_left = scheme.forward(u, mu, torch.maximum(_INNER_SHARE * gap, mu_floor))
            gap = distance(mu, guess)
            error = torch.maximum(gap, mu_left) * iteration.coupling
            iteration.residual = torch.stack([change, u_left, error]).amax(0)
            report("Picard", iteration.residual)
            if scheme.budget.is_spent:
                iteration.residual = torch.full_like(change, _FIRST_RESIDUAL)
                break
            if not (iteration.residual > tolerance).any():  # A NaN is not waited for.
                break
            guess, old = update(guess, mu, gap), guess
            move = gap if guess is mu else distance(guess, old)
        return u, mu, guess
