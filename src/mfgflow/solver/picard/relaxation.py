"""The backward and forward solves of the accurate solver, on a given mesh.

Each equation y' = F(y) is discretised by discontinuous Galerkin elements in time, and solved at
all times at once by the relaxation y' + S y = F(y_old) + S y_old. With a number S of the size of
the jump rates this is uniformisation: it takes the stiff linear part implicitly, needs nothing
from the game but F, and so costs O(jumps) at each node. Where the rates differ widely that is
slow, and S becomes the matrix of the rates on each element: a dense one for a few states, and a
sparse one for many.

Source: Stewart, "Introduction to the Numerical Solution of Markov Chains", on uniformisation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from mfgflow.derivatives import at_least
from mfgflow.errors import warn
from mfgflow.model.problem import Problem
from mfgflow.model.traits import Traits
from mfgflow.solver.equations import Equations, equations_of
from mfgflow.solver.picard.linear import (
    FEW_JUMPS_EACH,
    MATRIX_STATES,
    SPARSE_RATES,
    MatrixSolve,
    ScalarSolve,
    SharedSolve,
    SparseSolve,
    matrix_solves,
)
from mfgflow.solver.time import small_masses
from mfgflow.solver.time.elements import NODES
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import distance, magnitude
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import decay_rate, element_errors
from mfgflow.solver.time.sweeps import pattern_of
from mfgflow.solver.work import Budget, work_of_a_pass

_MOST_PASSES = 64
"""A solve makes so many at most. It reports what it left, and the Picard loop takes that up."""
_MOST_SOLVES = 200
"""`settle` makes so many at most, where no Picard loop repeats the solve."""
_SLOW_PASSES = 8
"""A solve that needs more renews its S, and turns to a matrix if there are few states."""
_SLOWER_PASSES = 32
"""A sparse matrix is solved for one game at a time, and so pays only from so many passes on."""
_BATCH, _BATCH_STATES, _WIDER_RATES = 8, 100, 400.0
"""So many games with at most so many states share the overhead of their passes, and a matrix then
pays only from so many decay times on."""
_VERY_WIDE_RATES = 2000.0
"""With so many decay times within T, and few jumps per state, it is taken at once. A pass
would otherwise change so little that the solve could be taken for done."""
_STALLED = 0.9
"""A change that keeps this share while the passes double is not going to fall."""
_SLOWEST_RATIO, _LEAST_LEFT = 0.99, 0.1
"""Bounds on the geometric series by which the last two changes foretell what is left."""
_DECIDED = 1e-3
"""Below this tolerance it is decided which equilibrium a game reaches, so more passes only help."""
_NOISE = 3e-11
"""The rounding error of the diagonalised solve, for values up to `LARGE_U`."""

Solve = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
LinearSolve = ScalarSolve | SharedSolve | SparseSolve


class Relaxation:
    """Values live at the Gauss nodes of each element, as (d, games, elements * NODES)."""

    _least_exit_share = 1.0
    """A number S is at least this share of the largest exit rate."""

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        budget: Budget | None = None,
        independent: bool = False,
        traits: Traits | None = None,
    ) -> None:
        self.problem, self.budget = problem, budget or Budget()
        self.traits = traits or problem.model.traits
        self.growing_until: Tensor | None = None
        """Until when (d, games) a state's mass needs relative accuracy; see `small_masses`."""
        self.control: Tensor | None = None
        """At the nodes, if the flow is to follow it and not the best control for u."""
        self.stiff = False
        """Whether S is the matrix of the rates."""
        self.independent = independent
        """Whether a game's passes end, and its S is renewed, as if it were solved alone."""
        self._unsettled: dict[str, Tensor] = {}
        self._shift: Tensor | None = None
        """S as a number (games, elements), or as the rates (jumps, games, elements) if stiff."""
        self.move_to(mesh)

    def on(self, mesh: Mesh, games: Tensor | slice = slice(None)) -> Self:
        """The scheme for some of the games on another mesh, with what is known about them."""
        problem = self.problem if isinstance(games, slice) else self.problem[games]
        scheme = type(self)(problem, mesh, replace(self.budget), self.independent, self.traits)
        scheme.stiff = self.stiff
        if self.growing_until is not None and (self.growing_until[:, games] > 0).any():
            scheme.growing_until = self.growing_until[:, games]
        return scheme

    def move_to(self, mesh: Mesh) -> None:
        """Take a mesh with as many elements, and keep the S of each."""
        self.mesh, self.equations = mesh, equations_of(self.problem, mesh.t)
        self.equations.game = self.equations.game.iterating()
        self._solves: dict[bool, LinearSolve] = {}

    def backward(self, mu: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The value of the best response to mu, and an estimate (games,) of what is left
        unsolved."""
        return self._relax(True, guess, positive(mu), self.terminal(mu), tolerance)

    def forward(self, u: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The flow under the best control for u, and an estimate of what is left unsolved."""
        return self._relax(False, guess, u, self.problem.initial, tolerance)

    def best_response(self, u: Tensor, mu: Tensor, tolerance: Tensor) -> Tensor:
        """The value of one player in a population mu that plays the best control for u, or the
        given `control`. From here on, the scheme's equations are that player's."""
        self.equations = self.equations.deviating(u, positive(mu), self.control)
        return self.settle(self.backward, mu, u, tolerance)

    def settle(self, solve: Solve, other: Tensor, y: Tensor, tolerance: Tensor) -> Tensor:
        """Repeat `forward` or `backward` to within the tolerance; see `warn_if_unsettled`."""
        least, idle = torch.full_like(tolerance, torch.inf), 0
        for _ in range(_MOST_SOLVES):
            y, left = solve(other, y, tolerance)
            unsolved = ~(left <= tolerance.clamp_min(_NOISE)) & tolerance.isfinite()
            idle = 0 if (unsolved & (left < _STALLED * least)).any() else idle + 1
            if not unsolved.any() or idle == _SLOW_PASSES:
                break
            least = torch.minimum(least, left)
        self._unsettled[solve.__name__] = left[unsolved]
        return y

    def warn_if_unsettled(self) -> None:
        """For the mesh that gives the answer. On a coarser one before it, that did no harm."""
        for left in (left for left in self._unsettled.values() if len(left)):
            warn(
                f"The flow or the exploitability of {len(left)} game(s) did not settle, and may be "
                f"off by {float(left.max()):.1g}. Check them with mfgflow.solve."
            )

    def find_growing_masses(self, u: Tensor, mu: Tensor) -> Tensor:
        """Note the tiny masses that grow; returns the games (games,) that have a new one."""
        if small_masses.has_tiny_masses(mu) and self.traits.interacts:
            found = small_masses.growing_until(self.problem, self.mesh, u, mu)
            if found is not None:
                known = 0 * found if self.growing_until is None else self.growing_until
                self.growing_until = torch.maximum(found, known)
                return (found > small_masses.LATER * known).any(0)
        return torch.zeros_like(mu[0, :, 0], dtype=torch.bool)

    def mass_scale(self, mu: Tensor) -> Tensor | None:
        """What errors in mu count against (d, games, elements); None if that is one throughout."""
        if self.growing_until is None:
            return None
        return small_masses.mass_scale(self.mesh, mu, self.growing_until)

    def terminal(self, mu: Tensor) -> Tensor:
        return self.problem.terminal(self.mesh.final(mu).clamp_min(0))

    def value_with_errors(self, u: Tensor, mu: Tensor, accuracy: float) -> tuple[Paths, Tensor]:
        """The continuous paths of a u that responds best to mu, and the error of each element."""
        jumps = self.mesh.jumps(u, self.terminal(mu), backward=True)
        errors = element_errors(self.problem, self.mesh, u, mu, jumps, True, accuracy)
        return self.mesh.reconstructed(u, jumps, backward=True), errors / magnitude(u)[:, None]

    def flow_with_errors(
        self, u: Tensor, mu: Tensor, accuracy: float, at_rest: Tensor | None = None
    ) -> tuple[Paths, Tensor]:
        """The same for the mu that u makes. `at_rest` is that of `element_errors`."""
        jumps = self.mesh.jumps(mu, self.problem.initial, backward=False)
        errors = element_errors(
            self.problem, self.mesh, u, mu, jumps, False, accuracy, self.mass_scale(mu), at_rest
        )
        return self.mesh.reconstructed(mu, jumps, backward=False), errors

    def _relax(
        self, backward: bool, y: Tensor, other: Tensor, start: Tensor, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        def pair(y: Tensor) -> tuple[Tensor, Tensor]:
            return (y, other) if backward else (other, positive(y))

        def step() -> tuple[Tensor, Tensor]:
            new = self._step(self.equations, backward, y, pair(y), start)
            return new, distance(new, y, None if backward else self.mass_scale(new))

        if self._shift is None:
            self._choose_shift(*pair(y), nodes=slice(NODES // 2, None, NODES))
        noise = _NOISE * magnitude(y) if backward else torch.full_like(tolerance, _NOISE)
        tolerance = torch.maximum(tolerance, noise)
        previous = earlier = left = torch.full_like(tolerance, torch.inf)
        stuck, busy = (torch.full_like(tolerance, x, dtype=torch.bool) for x in (False, True))
        for count in range(1, _MOST_PASSES + 1):
            if self.budget.is_spent:
                return y, torch.ones_like(left)
            new, change = step()
            if count > 1 and (grown := busy & (change > tolerance.maximum(2 * previous))).any():
                self._choose_shift(*pair(y), games=grown)  # The rates have outgrown S.
                new, change = step()
            y = torch.where(busy[:, None], new, y) if self.independent else new
            if count >= _SLOW_PASSES and count.bit_count() == 1:
                self._choose_shift(*pair(y), games=busy, passes=count)
                stuck, earlier = change > _STALLED * earlier, change
            rest = still_to_come(change, previous)
            rest = change if count == 1 else torch.where(stuck | (change < noise), change, rest)
            left = torch.where(busy, rest, left) if self.independent else rest
            going_on = (left > tolerance) & ~stuck
            if not going_on.any():
                break
            previous = change
            busy = busy & (going_on | (tolerance < _DECIDED)) if self.independent else busy
        return y, left

    def _step(
        self,
        equations: Equations,
        backward: bool,
        y: Tensor,
        pair: tuple[Tensor, Tensor],
        start: Tensor,
    ) -> Tensor:
        """One pass. `pair` is the u and mu at which the slope is taken."""
        mesh, solve = self.mesh, self._solve(backward)
        assert self._shift is not None
        self.budget.passes += 1
        self.budget.spent += work_of_a_pass(
            self.problem, y.shape[2], isinstance(solve, SparseSolve)
        )
        shift, old = self._shift[..., None], mesh.by_element(y)
        if isinstance(solve, MatrixSolve | SparseSolve):
            # It is solved for a correction, or its rounding would move the switches to and fro.
            if backward:
                slope = equations.value_slope(*pair)
            else:
                slope = equations.flow_slope(*pair, self.control)
                if (y < 0).any():  # The drift ignores a negative mass, and it must decay.
                    slope = slope + equations.game.jumps.net_inflow(
                        shift, old.clamp_max(0)
                    ).flatten(2)
            new = solve(mesh.defect(y, start, slope, backward), torch.zeros_like(start)).add_(y)
        elif backward:
            # The Hamiltonian ignores the mean of u, which is therefore a discounted integral.
            slope, level = equations.undiscounted_slope(*pair), start.mean(0, keepdim=True)
            source = torch.addcmul(mesh.by_element(slope), old, shift)
            new = solve(source.sub_(source.mean(0)), start - level)
            if (rate := self.problem.discount) is None:
                new.add_(mesh.integral_to_end(slope.mean(0)) + level)
            else:
                of_mean = ScalarSolve(solve.direction, mesh.lengths, rate + 0 * self._shift)
                new.add_(of_mean(slope.mean(0, keepdim=True), level))
        else:
            slope = mesh.by_element(equations.flow_slope(*pair, self.control))
            new = solve(torch.addcmul(slope, old, shift), start)
        if backward:
            return new
        # The mass is rescaled, or its rounding errors would add up.
        return new / new.sum(0) if new.requires_grad else new.div_(new.sum(0))

    def _solve(self, backward: bool) -> LinearSolve:
        """Discounting is linear, so the backward solve takes it in as a part of its S."""
        if backward not in self._solves:
            mesh, shift, rate = self.mesh, self._shift, self.problem.discount
            assert shift is not None
            if not self.stiff:
                shift = shift + rate if backward and rate is not None else shift
                self._solves[backward] = ScalarSolve(mesh.direction(backward), mesh.lengths, shift)
            else:
                jumps = self.equations.game.jumps
                self._solves[False], self._solves[True] = matrix_solves(jumps, mesh, shift, rate)
        return self._solves[backward]

    @torch.no_grad()
    def _choose_shift(
        self,
        u: Tensor,
        mu: Tensor,
        games: Tensor | None = None,
        passes: int = 0,
        nodes: slice = slice(None),
    ) -> None:
        """Renew S: that of these `games` if they are independent, and otherwise that of all."""
        game, elements = self.problem.at(self.mesh.t[:, nodes]), self.mesh.lengths.shape[1]
        self._solves, u, mu = {}, u[..., nodes], mu[..., nodes]
        if not self.stiff:
            shift = decay_rate(game, u, mu, self._least_exit_share)
            shift = shift.unflatten(-1, (elements, -1)).amax(-1)
            self.stiff = self._needs_matrix(shift, passes)
        if self.stiff:  # With the largest rate of each jump, the passes cannot overshoot.
            shift = game.best_rates(u, mu).unflatten(-1, (elements, -1)).amax(-1)
        old = self._shift
        if self.independent and games is not None and old is not None and old.ndim == shift.ndim:
            shift = torch.where(games[:, None], shift, old)
        self._shift = shift

    def _needs_matrix(self, shift: Tensor, passes: int) -> bool:
        """Whether the number S is too slow, after a solve has made so many passes."""
        d, jumps = self.problem.eta.shape[1], self.equations.game.jumps
        if d <= MATRIX_STATES:
            return passes > 0
        if passes >= _SLOWER_PASSES:
            shares = len(self.problem) >= _BATCH and d <= _BATCH_STATES and not self.independent
            least = _WIDER_RATES if shares else SPARSE_RATES
        else:
            least = _VERY_WIDE_RATES if len(jumps) <= FEW_JUMPS_EACH * d else math.inf
        decays = (shift * self.mesh.lengths).sum(1).max()
        return bool(decays > least) and pattern_of(jumps).is_sparse


def still_to_come(change: Tensor, previous: Tensor) -> Tensor:
    """What remains of a geometric series with these last terms: a slow relaxation is far from
    done."""
    ratio = (change / previous).nan_to_num(0).clamp_max(_SLOWEST_RATIO)
    return change * (ratio / (1 - ratio)).clamp_min(_LEAST_LEFT)


def positive(mu: Tensor) -> Tensor:
    """Most flows have no negative mass, and on a CPU looking costs less than a copy."""
    return mu if mu.is_cpu and mu.amin() >= 0 else at_least(mu, 0)
