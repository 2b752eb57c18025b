"""The default solver: Picard iteration on a mesh that each game refines for itself, and Newton's
method for the games on which that is slow."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfgflow.errors import require_number
from mfgflow.model.problem import Problem
from mfgflow.resources import AT_ONCE
from mfgflow.solver.base import Solution, Solver, until_nothing_is_new
from mfgflow.solver.newton import continuation as newton
from mfgflow.solver.picard.loop import State, first_state
from mfgflow.solver.picard.relaxation import Relaxation
from mfgflow.solver.picard.updates import Iteration
from mfgflow.solver.response import regret, score_of_control
from mfgflow.solver.status import Status
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import WHOLE_ERROR, allowed_error, magnitude
from mfgflow.solver.time.paths import Paths, parts_of
from mfgflow.solver.time.refinement import (
    MAX_ELEMENTS,
    first_mesh,
    games_at_once,
    most_elements,
    refine,
)
from mfgflow.solver.time.tracking import follow_switches

_FIRST_ROUND, _FIRST_ROUND_WITH_SWITCHES = 8, 3
"""The iterations on the first mesh. Smooth games mostly end there; switches need cuts anyway."""
_LONGEST_ROUND = 32
_MESH_SHARE = 1e-3
"""A round iterates to this share of its mesh's error: more is lost with the mesh."""
_TRUSTED = 10.0
"""Error estimates are those of a wrong solution until the residual is within this factor."""
_STEP_RECOVERY = 4.0
"""By which a damped step grows on a finer mesh, since the old mesh may have been to blame."""
_TRIAL, _HEADWAY = 12, 0.2
"""After so many iterations, a round that shrinks the residual by less is a reason for Newton."""
_NEARLY = 100.0
"""But not within this factor of the tolerance, where a few more iterations are cheaper."""
_SMALL_SWITCH = 1e-3
"""Nor a bang-bang game below this residual, whose last switches settle slowly but surely."""
_NEAR_START = 1e-3
"""The residual that a given start is taken to have. Rougher first solves could leave its basin."""
_PATIENCE = 80
"""After so many iterations, any game is a reason for Newton."""
_STALL = 100
"""A game that Newton's method has failed on is given up once so many iterations have not halved
its residual."""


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
    newton_left: Tensor
    """Whether Newton's method is still to be tried."""
    record: tuple[Tensor, Tensor]
    """The residual when it had last halved, and the count of iterations then."""


@dataclass(kw_only=True)
class Accurate(Solver):
    """`accuracy` bounds the estimated error that any one time element adds to u or mu. The
    solver goes on until the error of the whole solution is within ten times that."""

    accuracy: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("accuracy", self.accuracy, at_least=1e-9, at_most=1)

    def chunk_size(self, problem: Problem) -> int:
        return games_at_once(problem)

    @torch.no_grad()
    def solve(self, problem: Problem, start: Paths | None = None) -> Solution:
        with_newton = self.update == "auto"
        return until_nothing_is_new(problem, lambda: self._solve(problem, start, with_newton))

    def _solve(self, problem: Problem, start: Paths | None, with_newton: bool) -> Solution:
        """Rounds of iteration, after each of which a game ends, goes to Newton's method, or goes on
        with a finer mesh."""
        pending = [self._first_work(problem, start, with_newton)]
        may_share = start is None and not pending[0].iteration.apart
        neighbours = newton.Neighbours() if may_share else None
        finished: list[tuple[Tensor, Solution]] = []
        while pending:
            work = pending.pop()
            before = work.iteration.residual
            # Inference mode takes a fifth off small operations, but a planner needs autograd.
            with torch.no_grad() if problem.model.planner else torch.inference_mode():
                u, mu, excess, error = self._round(work)
            status = self._status(work, excess)
            unfinished = torch.ones_like(work.newton_left)
            for game in torch.nonzero(self._is_for_newton(work, status, before))[:, 0].tolist():
                one = slice(game, game + 1)
                work.newton_left[one] = False
                if solution := self._handed_to_newton(work, one, (u[one], mu[one]), neighbours):
                    finished.append((work.positions[one], solution))
                    unfinished[one] = False
            if (ended := unfinished & (status >= 0)).any():
                games = slice(None) if ended.all() else ended
                counts, reasons = work.iteration.count[games], status[games]
                solution = Solution(
                    u[games], mu[games], reasons == 0, counts, reasons, {}, error[games]
                )
                finished.append((work.positions[games], solution))
            size = max(1, AT_ONCE // work.state[0][:, 0].numel())
            if (going_on := unfinished & (status < 0)).any():
                for part in torch.nonzero(going_on)[:, 0].split(size):
                    pending.append(self._remesh(work, part, u[part], mu[part], excess[part]))
        return Solution.placed(finished)

    def _handed_to_newton(
        self,
        work: _Work,
        game: slice,
        guess: tuple[Paths, Paths],
        neighbours: newton.Neighbours | None,
    ) -> Solution | None:
        problem, count = work.scheme.problem[game], int(work.iteration.count[game])
        limits = self.accuracy, self.stop_at, self.max_iterations - count
        found, steps = newton.solve(problem, guess, *limits, neighbours)
        return (
            None if found is None else _as_solution(self._sharpened(problem, found), count + steps)
        )

    @torch.no_grad()
    def solve_by_newton(self, problem: Problem, start: Paths) -> Solution | None:
        """One game by Newton's method alone, which also finds equilibria that repel iteration."""
        scheme = Relaxation(problem, first_mesh(problem))
        u, mu, _ = first_state(problem, start, scheme.mesh.t)
        u = scheme.backward(mu, u, _MESH_SHARE * magnitude(u))[0]
        guess = scheme.mesh.through(u), start
        limits = self.accuracy, self.stop_at, self.max_iterations
        found, steps = newton.solve(problem, guess, *limits, stretch=False)
        return None if found is None else _as_solution(found, steps)

    @torch.no_grad()
    def exploitability(self, problem: Problem, solution: Solution) -> Tensor:
        scores = torch.full_like(problem.eta[:, 0], torch.nan)
        for (games, u), (_, mu) in zip(parts_of(solution.u), parts_of(solution.mu), strict=True):
            scheme = Relaxation(problem[games], Mesh(u.edges))
            values, flow = u.at_nodes(), mu.at_nodes()
            tolerance = self.accuracy * magnitude(values)
            # A game that failed is scored as far as one solve goes; its status says so already.
            tolerance.masked_fill_(~solution.converged[games], torch.inf)
            if len(games) == 1 and (control := solution.controls.get(int(games))) is not None:
                scores[games] = score_of_control(scheme, control, values, flow, tolerance)
            else:
                reply = scheme.best_reply(values, flow, tolerance)
                scores[games] = regret(scheme, values, flow, reply)
            scheme.warn_if_unsettled()
        return scores

    def inexact(self, solution: Solution) -> Tensor:
        assert solution.error is not None
        allowed = allowed_error(self.accuracy, self.stop_at)
        if not (doubtful := solution.converged & (solution.error > allowed)).any():
            return doubtful
        ends = parts_of(solution.u)[0][1].edges[:1, [0, -1]]
        sizes = torch.maximum(*map(magnitude, solution.u.at(ends).split(1, 2)))
        return doubtful & (solution.error > allowed * sizes)

    def advice(self, status: Status) -> str:
        if status == Status.MESH_LIMIT:
            return (
                f"{MAX_ELEMENTS:,} time elements do not reach solver.accuracy (now "
                f"{self.accuracy:g}). Raise that, or shorten T."
            )
        if status == Status.STALLED:
            return (
                "Neither iteration nor Newton's method makes headway. If a cost is affine in the "
                "control, give it a small quadratic term; otherwise shorten T, or give a start."
            )
        if status == Status.ITERATION_LIMIT and self.update != "auto":
            return (
                "Use solver.update=auto solver.damping=0, which turns to Newton's method where "
                f"iteration is slow, or raise solver.max_iterations (now {self.max_iterations})."
            )
        return super().advice(status)

    def _sharpened(self, problem: Problem, found: newton.Found) -> newton.Found:
        """Where next to nothing is at stake in a switch, even the lightest barrier blurs it."""
        if found.blurred:
            sharp = replace(self, max_iterations=2 * _PATIENCE)._solve(problem, found.mu, False)
            if sharp.converged and sharp.error is not None:
                u, mu = (parts_of(paths)[0][1] for paths in (sharp.u, sharp.mu))
                return newton.Found(u, mu, float(sharp.error))
        return found

    def _first_work(self, problem: Problem, start: Paths | None, with_newton: bool) -> _Work:
        scheme = Relaxation(problem, first_mesh(problem))
        positions = torch.arange(len(problem), device=problem.eta.device)
        state = first_state(problem, start, scheme.mesh.t)
        scheme.find_fragile(state[0], problem.initial.expand_as(state[1]))
        iteration = Iteration.start(problem)
        scheme.apart = iteration.apart
        scheme.may_give_up = with_newton and not scheme.traits.bang_bang
        if start is not None:
            iteration.residual = torch.full_like(iteration.residual, _NEAR_START)
        length = _FIRST_ROUND_WITH_SWITCHES if scheme.traits.bang_bang else _FIRST_ROUND
        newton_left = torch.full_like(positions, with_newton, dtype=torch.bool)
        error, record = 0 * iteration.step, (torch.inf * iteration.step, 0 * iteration.count)
        return _Work(positions, scheme, state, iteration, error, length, newton_left, record)

    def _tolerance(self, work: _Work) -> Tensor:
        return self.stop_at * magnitude(work.state[0])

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

        work.state = self.picard().iterate(
            scheme, work.state, iteration, tolerance, work.round_length, align if follows else None
        )
        u, mu, guess = work.state
        # The residual says nothing about a mass that was held to the absolute tolerance so far.
        unseen = scheme.find_fragile(u, mu)
        iteration.residual = iteration.residual.maximum(unseen * 2 * self._tolerance(work))
        at_rest = iteration.residual <= self._tolerance(work) if follows else None
        u_paths, u_errors = scheme.value_with_errors(u, guess, self.accuracy)
        mu_paths, mu_errors = scheme.flow_with_errors(u, mu, self.accuracy, at_rest)
        errors, coupling = torch.maximum(u_errors, mu_errors), iteration.coupling[:, None]
        whole = (coupling * errors).amax(1) * magnitude(u) + iteration.residual
        tighter = (coupling / (WHOLE_ERROR - 1)).clamp_min(1)
        return u_paths, mu_paths, errors * tighter / self.accuracy, whole

    def _status(self, work: _Work, excess: Tensor) -> Tensor:
        """Why each game stops, and -1 where it goes on."""
        iteration, status = work.iteration, torch.full_like(work.positions, -1)
        elements = (work.scheme.mesh.lengths > 0).sum(1)
        reasons = {
            Status.STALLED: self._is_stalled(work),
            Status.ITERATION_LIMIT: iteration.count >= self.max_iterations,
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
        halved = residual < work.record[0] / 2
        work.record = residual.where(halved, work.record[0]), count.where(halved, work.record[1])
        if self.update != "auto":
            return torch.zeros_like(halved)
        return ~work.newton_left & (count - work.record[1] >= _STALL) & (residual > _SMALL_SWITCH)

    def _is_for_newton(self, work: _Work, status: Tensor, before: Tensor) -> Tensor:
        count, residual = work.iteration.count, work.iteration.residual
        # On a new mesh the residual starts again from the old mesh's error.
        floor = torch.maximum(_HEADWAY * before, work.error).maximum(
            _NEARLY * self._tolerance(work)
        )
        floor = floor.clamp_min(_SMALL_SWITCH * work.scheme.traits.bang_bang)
        slow = ((count >= _TRIAL) & (residual > floor)) | (count >= _PATIENCE)
        slow |= work.scheme.has_given_up
        failed = (status == Status.MESH_LIMIT) | (status == Status.NON_FINITE_VALUE)
        return work.newton_left & ((slow & (status < 0)) | failed)

    def _remesh(self, work: _Work, games: Tensor, u: Paths, mu: Paths, excess: Tensor) -> _Work:
        iteration, old = work.iteration[games], work.scheme
        error = excess.amax(1) * self.accuracy
        settled = iteration.residual <= torch.maximum(
            _TRUSTED * error, self._tolerance(work)[games]
        )
        if old.traits.bang_bang:  # the first cuts cannot be wasted, since their edges will move
            settled |= iteration.count <= _FIRST_ROUND_WITH_SWITCHES
        excess = excess * settled[:, None]
        refined = excess.amax(1) > 1
        mesh = refine(old.problem[games], old.traits, u, mu, excess, old.traits.bang_bang)
        scheme = old.on(mesh, games)
        scheme.may_give_up = old.may_give_up and bool(work.newton_left[games].all())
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
            work.newton_left[games],
            (work.record[0][games], work.record[1][games]),
        )


def _as_solution(found: newton.Found, iterations: int) -> Solution:
    status = torch.zeros(1, dtype=torch.long, device=found.u.edges.device)
    controls = {} if found.control is None else {0: found.control}
    error = found.u.edges.new_full((1,), found.error)
    return Solution(found.u, found.mu, status == 0, status + iterations, status, controls, error)
