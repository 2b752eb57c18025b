"""Picard iteration as a method: rounds of iteration, on a mesh that each game refines."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.model.problem import Problem
from mfgflow.resources import AT_ONCE
from mfgflow.solver.method import Goal
from mfgflow.solver.picard.loop import Picard, State
from mfgflow.solver.picard.relaxation import Relaxation
from mfgflow.solver.picard.updates import Iteration
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import Status, solved
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import WHOLE_ERROR, magnitude
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_mesh, most_elements, refine
from mfgflow.solver.time.tracking import follow_switches
from mfgflow.solver.work import Budget

_FIRST_ROUND, _FIRST_ROUND_WITH_SWITCHES = 8, 3
"""The iterations on the first mesh. Smooth games mostly end there; switches need cuts anyway."""
_LONGEST_ROUND = 32
_MESH_SHARE = 1e-3
"""A round iterates to this share of its mesh's error: more is lost with the mesh."""
_TRUSTED = 10.0
"""Error estimates are those of a wrong solution until the residual is within this factor."""
_STEP_RECOVERY = 4.0
"""By which a damped step grows on a finer mesh, since the old mesh may have been to blame. Without
that, some bang-bang games turn slow and go to the barrier path, which takes far longer."""
_TRIAL, _HEADWAY = 12, 0.2
"""After so many iterations, a round that shrinks the residual by less makes little headway."""
_STALL, _NEARLY_SOLVED = 100, 1e-3
"""A game has stalled once so many iterations have not halved its residual. Below the second number
it goes on, since each finer mesh sets the residual back."""


@dataclass
class _Work:
    """Games that are not finished, and their positions in the chunk."""

    positions: Tensor
    scheme: Relaxation
    state: State
    iteration: Iteration
    error: Tensor
    """The largest error of the mesh before this one, where that was refined."""
    round_length: int
    record: Tensor
    """The residual when it had last halved, with the iterations and passes by then, (3, games)."""


@dataclass(frozen=True)
class PicardIteration:
    goal: Goal
    loop: Picard
    gives_way: bool = False
    """Whether it stops on a game once a round makes little headway."""
    budget: float = math.inf
    """The work that each game may take; see `solver.work`."""
    patience: float = math.inf
    """A game has stalled once so many passes have not halved its residual."""

    name = "Picard iteration"

    def __call__(self, problem: Problem, start: Solution) -> Solution:
        is_left = start.iterations < self.loop.max_iterations
        left, spent = (torch.nonzero(x)[:, 0] for x in (is_left, ~is_left))
        ended = [(spent, start.of(spent))] if len(spent) else []
        problem = problem[left] if len(spent) else problem
        pending = [self._first_work(problem, start.of(left), left)] if len(left) else []
        while pending:
            work = pending.pop()
            before = work.iteration.residual
            # Inference mode takes a fifth off small operations, but forbids autograd.
            needs_autograd = work.scheme.equations.uses_autograd
            with torch.no_grad() if needs_autograd else torch.inference_mode():
                u, mu, excess, error = self._round(work)
            status = self._status(work, excess, before)
            solved(status == Status.CONVERGED)
            if (stops := status >= 0).any():
                games = slice(None) if stops.all() else stops
                flags = (
                    status[games] == Status.CONVERGED,
                    work.iteration.count[games],
                    status[games],
                )
                names = [self.name] * len(flags[0])
                solution = Solution(u[games], mu[games], *flags, {}, error[games], names)
                ended.append((work.positions[games], solution))
            size = max(1, AT_ONCE // work.state[0][:, 0].numel())
            for part in () if stops.all() else torch.nonzero(~stops)[:, 0].split(size):
                pending.append(self._remesh(work, part, u[part], mu[part], excess[part]))
        return Solution.placed(ended)

    def _first_work(self, problem: Problem, start: Solution, positions: Tensor) -> _Work:
        assert start.error is not None
        iteration = Iteration.start(problem)
        iteration.count += start.iterations
        iteration.residual = iteration.residual.fmin(start.error)
        scheme = Relaxation(
            problem, first_mesh(problem), Budget(self.budget), iteration.independent
        )
        u, mu = start.u.at(scheme.mesh.t), start.mu.at(scheme.mesh.t).clamp_min(0)
        scheme.find_growing_masses(u, problem.initial.expand_as(mu))
        length = _FIRST_ROUND_WITH_SWITCHES if scheme.traits.bang_bang else _FIRST_ROUND
        error = 0 * iteration.step
        record = torch.stack([error + torch.inf, error + iteration.count, error])
        return _Work(positions, scheme, (u, mu, mu), iteration, error, length, record)

    def _tolerance(self, work: _Work) -> Tensor:
        return self.goal.tolerance * magnitude(work.state[0])

    def _round(self, work: _Work) -> tuple[Paths, Paths, Tensor, Tensor]:
        """Iterate on the present mesh; return u, mu, each element's error over its bound, and an
        estimate of each game's whole error.

        Where iteration converges, the two equations damp what an element adds, and the coupling
        that was seen between them amplifies it. Strong coupling therefore tightens the bound.
        """
        scheme, iteration = work.scheme, work.iteration
        follows, tolerance = scheme.traits.bang_bang, self._tolerance(work)
        if not follows:  # else the error was that of a switch, which now has its edge
            tolerance = torch.maximum(tolerance, _MESH_SHARE * work.error)

        def align(*state: Tensor) -> list[Tensor]:
            mesh, moved = follow_switches(scheme.problem, scheme.mesh, *state)
            if mesh is not scheme.mesh:
                scheme.move_to(mesh)
            return moved

        work.state = self.loop.iterate(
            scheme, work.state, iteration, tolerance, work.round_length, align if follows else None
        )
        u, mu, guess = work.state
        # The residual says nothing about a mass that was held to the absolute tolerance so far.
        unseen = scheme.find_growing_masses(u, mu)
        iteration.residual = iteration.residual.maximum(unseen * 2 * self._tolerance(work))
        at_rest = iteration.residual <= self._tolerance(work) if follows else None
        u_paths, u_errors = scheme.value_with_errors(u, guess, self.goal.accuracy)
        mu_paths, mu_errors = scheme.flow_with_errors(u, mu, self.goal.accuracy, at_rest)
        errors, coupling = torch.maximum(u_errors, mu_errors), iteration.coupling[:, None]
        whole = (coupling * errors).amax(1) * magnitude(u) + iteration.residual
        tighter = (coupling / (WHOLE_ERROR - 1)).clamp_min(1)
        return u_paths, mu_paths, errors * tighter / self.goal.accuracy, whole

    def _status(self, work: _Work, excess: Tensor, before: Tensor) -> Tensor:
        """Why each game stops, and -1 where it goes on."""
        iteration, status = work.iteration, torch.full_like(work.positions, -1)
        elements = (work.scheme.mesh.lengths > 0).sum(1)
        reasons = {
            Status.STALLED: self._is_stalled(work),
            Status.ITERATION_LIMIT: (iteration.count >= self.loop.max_iterations)
            | self._is_slow(work, before),
            Status.MESH_LIMIT: elements > most_elements(work.scheme.problem),
            Status.NON_FINITE_VALUE: ~iteration.residual.isfinite(),
            Status.CONVERGED: (iteration.residual <= self._tolerance(work)) & (excess.amax(1) <= 1),
        }
        for reason, holds in reasons.items():
            status.masked_fill_(holds, reason)
        return status

    def _is_stalled(self, work: _Work) -> Tensor:
        """It also brings the work's record up to date."""
        count, residual = work.iteration.count, work.iteration.residual
        now = torch.stack([residual, count, torch.full_like(count, work.scheme.budget.passes)])
        work.record = now.where(residual < work.record[0] / 2, work.record)
        _, iterations, passes = now - work.record
        is_stuck = (iterations >= _STALL) | (passes >= self.patience)
        return is_stuck & (residual > _NEARLY_SOLVED) & (self.loop.update == "auto")

    def _is_slow(self, work: _Work, before: Tensor) -> Tensor | bool:
        """`before` is the residual before the last round."""
        if work.scheme.budget.is_spent or not self.gives_way:
            return work.scheme.budget.is_spent
        count, residual = work.iteration.count, work.iteration.residual
        # On a new mesh the residual starts again from the old mesh's error.
        floor = torch.maximum(_HEADWAY * before, work.error).maximum(self._tolerance(work))
        return (count >= _TRIAL) & (residual > floor)

    def _remesh(self, work: _Work, games: Tensor, u: Paths, mu: Paths, excess: Tensor) -> _Work:
        iteration, old = work.iteration[games], work.scheme
        error = excess.amax(1) * self.goal.accuracy
        settled = iteration.residual <= torch.maximum(
            _TRUSTED * error, self._tolerance(work)[games]
        )
        if old.traits.bang_bang:  # the first cuts cannot be wasted, since their edges will move
            settled |= iteration.count <= _FIRST_ROUND_WITH_SWITCHES
        excess = excess * settled[:, None]
        refined = excess.amax(1) > 1
        mesh = refine(old.problem[games], old.traits, u, mu, excess, old.traits.bang_bang)
        scheme = old.on(mesh, games)
        state = torch.cat([y.index_select(1, games) for y in work.state])
        if refined.any():
            state = Mesh(u.edges).transfer(state, mesh)
            recovered = (_STEP_RECOVERY * iteration.step).clamp_max(1)
            iteration.step = torch.where(refined, recovered, iteration.step)
            if old.traits.bang_bang:  # what a switch within an element did to u was no coupling
                iteration.coupling = iteration.coupling.masked_fill(refined, 1)
        length = min(
            work.round_length + (3 if settled.all() else work.round_length), _LONGEST_ROUND
        )
        first, second, third = state.chunk(3)
        return _Work(
            work.positions[games],
            scheme,
            (first, second, third),
            iteration,
            error * refined,
            length,
            work.record[:, games],
        )
