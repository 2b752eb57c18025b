"""The flow of a given u, and the best response to that flow, in a few passes over a batch.

The passes are those of `Relaxation`, with three savings. The games on one mesh take the same S, so
that their linear solve is one matrix product. Once most games have converged, the others go on as a
smaller batch. And the tolerance follows each game's gap, which is the largest difference between u
and the value of the best response. That is about the error of u, and more digits would be wasted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from mfgflow.solver.picard.linear import DENSE_RATES, ScalarSolve, SharedSolve
from mfgflow.solver.picard.relaxation import LinearSolve, Relaxation, positive, still_to_come
from mfgflow.solver.time import small_masses
from mfgflow.solver.time.elements import NODES
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import distance, magnitude
from mfgflow.solver.time.paths import rows

LARGE_BATCH = 3000
"""With fewer numbers in u, the time of a pass is mostly Python's, and no saving is worth making."""
_STRAGGLERS = 0.3
"""A large batch ends its passes when at most this share of its games is left."""
_PASS_SHARE = 0.1
"""What the passes may leave, as a share of the gap and of the bounds of the `Allowance`."""
_LARGE_COST = 10.0
"""Up to this size of u, an error in mu is taken to move the best response by a few times itself."""
_MOST_PASSES, _SLOW_PASSES = 128, 16
"""S is renewed after every so many slow passes, and from the second time on may become a matrix."""
_MOST_SHARED_NODES = 128
"""On a longer mesh, a dense matrix costs more than a scan over the elements."""


@dataclass(frozen=True)
class Allowance:
    """The numerical error that a game may have: a share of its gap, within these bounds."""

    least: float
    most: float

    def __call__(self, gap: Tensor, share: float) -> Tensor:
        return (share * gap).clamp(self.least, self.most)

    @property
    def is_fixed(self) -> bool:
        return self.least == self.most


def gap_in_mu(gap: Tensor, u: Tensor) -> Tensor:
    """The error in mu that counts as much as this one (games,) in u. Where the costs are large, so
    is the effect of mu on the best response."""
    return gap / magnitude(u, _LARGE_COST)


@dataclass
class _Iterate:
    """The flow y of u or, where a flow `mu` is given, the best response y to that. All three are
    (d, games, nodes)."""

    y: Tensor
    u: Tensor
    mu: Tensor | None
    change: Tensor
    """The largest one (games,) in the last pass."""
    left: Tensor
    """An estimate (games,) of the changes that are still to come."""
    passes: int = 0

    @classmethod
    def guess(cls, y: Tensor, u: Tensor, mu: Tensor | None = None) -> Self:
        zeros = y.new_zeros(y.shape[1])
        return cls(y, u, mu, zeros, zeros + torch.inf)

    def __getitem__(self, games: Tensor) -> "_Iterate":
        y, u = self.y.index_select(1, games), self.u.index_select(1, games)
        mu = None if self.mu is None else self.mu.index_select(1, games)
        return _Iterate(y, u, mu, self.change[games], self.left[games], self.passes)

    def __setitem__(self, games: Tensor, part: "_Iterate") -> None:
        self.y[:, games], self.left[games] = part.y, part.left


class Pooled(Relaxation):
    _least_exit_share = 0.7  # A game for which that is unstable only fails to converge here.
    _least_left: Tensor | float = 0.0
    """At least so many times the last change is still to come. Under a large number S, a pass
    removes so little of a slow error that the ratio of two changes need not show it."""

    def flow_and_best_response(
        self, u: Tensor, guess: Tensor, allowed: Allowance, score: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The flow of u from a guess of it, the value of the best response to that flow, and the
        error (games,) that the passes have left in either.

        Without `score`, the best response only serves the allowance. It is then not iterated to the
        end, and is u itself if the allowance is fixed.
        """
        flow, response, size = _Iterate.guess(guess, u), _Iterate.guess(u, u), magnitude(u)
        allowed = Allowance(_PASS_SHARE * allowed.least, _PASS_SHARE * allowed.most)
        tolerance = torch.full_like(size, allowed.most)
        if not allowed.is_fixed:
            # One backward pass tells the gaps, except where the flow is still far off.
            self._iterate(flow, tolerance)
            self._pass_once(response, flow)
            response.y = torch.where((flow.left > tolerance)[:, None], u, response.y)
            tolerance = allowed(gap_in_mu(response.change, u), _PASS_SHARE)
            # What the flow still lacks can inflate a gap, so no game gets more than the median.
            tolerance = tolerance.clamp_max(tolerance.nanmedian())
        self._finish(flow, tolerance)
        if self.traits.interacts:
            self._follow_outbreaks(flow, tolerance)
        if score or not allowed.is_fixed:
            self._pass_once(response, flow)
        if not score:
            return flow.y, response.y, flow.left
        self._finish(response, size * allowed(distance(response.y, u) / size, _PASS_SHARE))
        return flow.y, response.y, torch.maximum(flow.left, response.left / size)

    def _pass_once(self, response: _Iterate, flow: _Iterate) -> None:
        response.mu = positive(flow.y)
        next(self._passes(response))

    def _finish(self, x: _Iterate, tolerance: Tensor) -> None:
        """Bring every game within its tolerance, the stragglers as a batch of their own."""
        self._iterate(x, tolerance)
        games = torch.nonzero(x.left > tolerance)[:, 0]
        if len(games) and x.passes < _MOST_PASSES:
            self._of(games)._finish(part := x[games], tolerance[games])
            x[games] = part

    def _iterate(self, x: _Iterate, tolerance: Tensor) -> None:
        """Make passes until all games but the stragglers of a large batch are within it."""
        spare = _STRAGGLERS * len(tolerance) * (x.u.numel() > LARGE_BATCH)
        passes = self._passes(x)
        while x.passes < _MOST_PASSES and int((x.left > tolerance).sum()) > spare:
            next(passes)

    def _passes(self, x: _Iterate) -> Iterator[None]:
        """Each step makes one pass on x."""
        backward, equations, start = x.mu is not None, self.equations, self.problem.initial
        if x.mu is not None:
            equations, start = equations.deviating(x.u, x.mu), self.terminal(x.mu)
        while True:
            pair, x.passes = (x.u, positive(x.y)) if x.mu is None else (x.y, x.mu), x.passes + 1
            if self._shift is None or x.passes % _SLOW_PASSES == 0:
                self._pool_shift(*pair, x.passes * (x.passes > _SLOW_PASSES))
            new = self._step(equations, backward, x.y, pair, start)
            change = distance(new, x.y, None if backward else self.mass_scale(new))
            x.left = torch.maximum(still_to_come(change, x.change), self._least_left * change)
            x.y, x.change = new, change
            yield

    def _follow_outbreaks(self, flow: _Iterate, tolerance: Tensor) -> None:
        """Solve for the tiny masses that grow to a relative accuracy; see `small_masses`."""
        u, games = flow.u, torch.nonzero(small_masses.may_grow(flow.y))[:, 0]
        while len(games):
            scheme = self._of(games)
            # A mass far below the tolerance may not even have the right sign yet.
            found = scheme.find_growing_masses(u[:, games], flow.y[:, games].abs())
            if scheme.growing_until is None or not found.any():
                return
            known = 0 * u[..., 0] if self.growing_until is None else self.growing_until
            self.growing_until = known.index_copy(1, games, scheme.growing_until)
            games = games[found]
            part = _Iterate.guess(flow.y[:, games], u[:, games])
            self._of(games)._finish(part, tolerance[games])
            flow[games] = part
            # Two passes only confirm the flow, in which another trial would find nothing new.
            if part.passes <= 2:
                return

    def _of(self, games: Tensor) -> Self:
        """The scheme of some of the games. What all share is not set up again."""
        scheme = self.on(Mesh(rows(self.mesh.edges, games)), games)
        if len(self.mesh.edges) == 1 and not self.stiff:
            scheme.mesh, scheme._shift, scheme._least_left = (
                self.mesh,
                self._shift,
                self._least_left,
            )
            scheme._solves = {k: x for k, x in self._solves.items() if isinstance(x, SharedSolve)}
        return scheme

    def _pool_shift(self, u: Tensor, mu: Tensor, passes: int) -> None:
        """Renew S. On a shared mesh, a number S is the mean of the games' own."""
        self._choose_shift(u, mu, passes=passes, nodes=slice(NODES // 2, None, NODES))
        self._least_left = 0.0
        if self._shift is not None and not self.stiff:
            if len(self.mesh.edges) == 1:
                self._shift = self._shift.nanmean(0, keepdim=True)
            self._least_left = (self._shift * self.mesh.lengths).sum(1) / DENSE_RATES

    def _solve(self, backward: bool) -> LinearSolve:
        solve, nodes = super()._solve(backward), self.mesh.t.shape[1]
        if type(solve) is ScalarSolve and len(solve.gain) == 1 and nodes <= _MOST_SHARED_NODES:
            solve = self._solves[backward] = SharedSolve(solve, nodes)
        return solve
