"""Gradients of solved games in eta, kappa, constants and captured tensors, by the adjoint equation.

On its own mesh a solution x is a fixed point, x = G(x, p), of one pass of Picard iteration. x holds
u, mu and the times of the control's switches, and p the parameters, which also move the breaks.
For a loss l(x, p), the implicit function theorem gives

    (1 - dG/dx)' w = (dl/dx)',        dl/dp + w' dG/dp = the gradient.

GMRES solves the first for all games at once. Each of its products is one backward pass of autograd
through G, so the cost does not grow with the number of parameters, nor with the solve's iterations.

Source: Griewank and Walther, "Evaluating Derivatives", on implicit and iterative differentiation.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from mfgflow.derivatives import at_least, with_check
from mfgflow.errors import ConvergenceError, InputError
from mfgflow.games.controls import is_continuous
from mfgflow.model.captured import partial_gradients
from mfgflow.model.differences import Inputs, Quantity, final_cost, hidden_slope
from mfgflow.model.probes import Points, spread
from mfgflow.model.problem import Problem
from mfgflow.model.snapshot import LEAST_MASS
from mfgflow.solver.empty_states import without_infinite_slopes
from mfgflow.solver.equations import equations_of
from mfgflow.solver.gradient_checks import (
    flow_slope,
    points_along,
    policy_array,
    pre_hamiltonian,
    running_cost,
    terminal_value,
    value_slope,
)
from mfgflow.solver.krylov import gmres
from mfgflow.solver.picard.linear import MATRIX_STATES, corrections
from mfgflow.solver.solution import Solution
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import Paths, parts_of
from mfgflow.solver.time.refinement import element_errors, refine
from mfgflow.solver.time.roughness import unfollowed_jumps
from mfgflow.solver.time.switches import Switches, break_moves
from mfgflow.solver.welfare import integrated_cost

_ACCURACY = 1e-7
"""GMRES stops at this share of one game's right-hand side."""
_ROUNDING = 1e-6
"""With stiff rates, rounding keeps the true residual above the one that GMRES has reached. It is
accepted up to this share of the solution."""
_RESTART, _MOST_RESTARTS = 100, 10
_KINK, _KINK_ROUNDS = 1e-9, 2
"""An element whose drift is not smooth to this error is cut, so many times at most."""
_LEAST_INFLOW = 1e-6
"""An input moves mass into empty states if the gradient of their mean mass is larger than this."""

State = tuple[Tensor, Tensor, Tensor]
"""u and mu (d, games, nodes), and the moves (1, games, inner edges) of the edges on switches."""


def with_gradient(
    values: tuple[Tensor, ...],
    t: Tensor,
    given: Problem,
    captured: Sequence[Tensor],
    solved: Problem,
    solution: Solution,
) -> tuple[Tensor, ...]:
    """u and mu of a solution at t and its social cost, as functions of t, of the tensors of the
    `given` problem and of those that its game has `captured`. `solved` is the same problem without
    gradients, and with what its solve has learned."""
    return _Solved.apply(values, solved, solution, captured, t, *given.tensors, *captured)


def tracked_policy(
    play: Callable[[Problem], Mapping[str, Tensor | None]],
    points: Points,
    problem: Problem,
    captured: Sequence[Tensor],
    solution: Solution,
) -> dict[str, Tensor | None]:
    """The control, the rates and q that `play` gives for a problem with gradients, at the points of
    its solution. Autograd goes straight through the game for them, so each has its own check."""
    problem.model = problem.model.reread() if captured else problem.model
    try:
        arrays = play(problem)
    except RuntimeError:  # NumPy does not take a tracked tensor. The check will say so.
        with torch.no_grad():
            arrays = play(problem)
    constants = [name for name, x in problem.constants.items() if x.requires_grad]
    inputs = Inputs(t=points.t.requires_grad, constants=constants, captured=captured)

    def check(name: str, gradient: Tensor) -> None:
        if (games := (gradient != 0).any(2).any(0)).any():
            _require_differentiable(solution, games)
            own = Points(points.u[:, games], points.mu[:, games], points.t[None])
            if reason := hidden_slope(problem[games], own, [partial(policy_array, name)], inputs):
                raise _refusal(reason)

    return {
        name: None if x is None else with_check(x, [points.u], partial(check, name))
        for name, x in arrays.items()
    }


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        values: tuple[Tensor, ...],
        problem: Problem,
        solution: Solution,
        captured: Sequence[Tensor],
        t: Tensor,
        *_: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.problem, ctx.solution, ctx.t = problem, solution, t.detach()
        ctx.captured, ctx.as_solved = captured, [x.detach().clone() for x in captured]
        return tuple(x.clone() for x in values)

    @staticmethod
    def backward(ctx: Any, of_u: Tensor, of_mu: Tensor, of_cost: Tensor) -> Any:
        problem, solution, captured = ctx.problem, ctx.solution, ctx.captured
        needed = ctx.needs_input_grad[5 : 5 + len(problem.tensors)]
        seeds = torch.cat([of_u, of_mu])
        counts = (seeds != 0).any(2).any(0) | (of_cost != 0)
        _require_differentiable(solution, counts)
        if not all(
            x.requires_grad and x.equal(y) for x, y in zip(captured, ctx.as_solved, strict=True)
        ):
            raise _refusal("a tensor that the game reads has changed since then. Solve again")
        totals = [torch.zeros_like(x) for x in problem.tensors]
        shared = [torch.zeros_like(x) for x in (ctx.t, *captured)]
        for (games, u), (_, mu) in zip(parts_of(solution.u), parts_of(solution.mu), strict=True):
            if (own := counts[games]).any():
                games = games[own]
                adjoint = _Adjoint(problem[games], u[own], mu[own], needed, captured)
                found = adjoint.gradients(ctx.t, seeds[:, games], of_cost[games])
                for total, gradient in zip(shared, found, strict=False):
                    total += gradient
                for total, gradient in zip(totals, found[len(shared) :], strict=True):
                    total[games] = gradient
        return None, None, None, None, shared[0], *totals, *shared[1:]


def _require_differentiable(solution: Solution, games: Tensor) -> None:
    reasons = {
        "a second derivative is asked for, or create_graph. Take differences of gradients": (
            torch.is_grad_enabled()
        ),
        "it is Euler's. Use the accurate solver": solution.error is None,
        "a game has not converged. Leave it out of the loss": (games & ~solution.converged).any(),
        "an equilibrium is mixed. Make the cost strictly convex, or take differences of solves": (
            (games & solution.mixed).any()
        ),
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise _refusal(reason)


def _refusal(reason: str) -> InputError:
    return InputError(f"This solve has no gradient, since {reason}.")


@dataclass
class _Adjoint:
    """That of games whose meshes have as many elements."""

    solved: Problem
    u: Paths
    mu: Paths
    needed: tuple[bool, ...]
    """Which of the problem's tensors need a gradient."""
    captured: Sequence[Tensor]

    def __post_init__(self) -> None:
        self.moving = [*compress(self.solved.constants, self.needed[2:])]
        if reason := unfollowed_jumps(self.solved, self.u.at, self.mu, self.moving, self.captured):
            raise _refusal(reason)
        self.mesh = self._mesh_with_kinks()
        self.at_nodes = self.u.at(self.mesh.t), self.mu.at(self.mesh.t).clamp_min(0)
        self.switches = None
        if not is_continuous(self.solved.model.game):
            switches = Switches(self.solved, self.u.at, self.mesh.through(self.at_nodes[1]))
            self.switches = switches if switches.most else None
        self.forward, self.backward = corrections(self.solved, self.mesh, *self.at_nodes)
        self.steep_masses: list[Tensor] = []
        """Means (games,) of the empty masses in which a slope is infinite, and is left out."""

    def gradients(self, t: Tensor, seeds: Tensor, of_cost: Tensor) -> list[Tensor]:
        """Those in t, in the captured tensors and in the problem's tensors, of the seeds times u
        and mu at t, plus `of_cost` times the social cost."""
        with torch.enable_grad():
            t, *tensors = (x.clone().requires_grad_() for x in (t, *self.solved.tensors))
            wanted = [
                x if is_needed else x.detach()
                for x, is_needed in zip(tensors, self.needed, strict=True)
            ]
            problem = self.solved.with_tensors(*wanted)
            if not (any(self.needed) or self.captured):  # The slope in t takes none from the game.
                loss = (self._values_at(problem, self.mesh, *self.at_nodes, t) * seeds).sum()
                return partial_gradients(loss, [t, *tensors], None)
            problem.model = problem.model.reread() if self.captured else problem.model
            u, mu = (y.clone().requires_grad_() for y in self.at_nodes)
            state = u, mu, torch.zeros_like(self.mesh.edges[None, :, 2:], requires_grad=True)
            mesh = self._moved_mesh(problem, state[2])
            self._require_right_slopes(mesh.edges.requires_grad, bool(of_cost.any()))
            loss = self._loss(problem, mesh, state, t, seeds, of_cost)
            passed = torch.cat([y.flatten() for y in self._pass(problem, mesh, state)])
            steep_mass = sum(self.steep_masses, 0 * of_cost).sum()
        inputs = [t, *self.captured, *tensors]

        def through_pass(weights: Tensor) -> Tensor:
            return torch.cat([y.flatten() for y in partial_gradients(passed, state, weights)])

        def total_gradients(output: Tensor) -> list[Tensor]:
            weights = _fixed_point(through_pass, partial_gradients(output, state, None))
            direct = partial_gradients(output, inputs, None)
            indirect = partial_gradients(passed, inputs, weights)
            return [first + second for first, second in zip(direct, indirect, strict=True)]

        if self.steep_masses and any(
            (x.abs() > _LEAST_INFLOW).any() for x in total_gradients(steep_mass)[1:]
        ):
            raise _refusal(
                "a cost or a rate has an infinite slope in an empty state, into which the inputs "
                "can move mass. Add a small number to mu under the root or the logarithm"
            )
        return total_gradients(loss)

    def _require_right_slopes(self, mesh_moves: bool, of_cost: bool) -> None:
        quantities: list[Quantity] = [value_slope, flow_slope, terminal_value]
        quantities += [running_cost, final_cost] if of_cost else []
        quantities += [] if self.switches is None else [pre_hamiltonian]
        inputs = Inputs(True, mesh_moves, self.needed[1], self.moving, self.captured)
        if reason := hidden_slope(
            self.solved, points_along(self.u.at, self.mu), quantities, inputs
        ):
            raise _refusal(reason)

    def _loss(
        self, problem: Problem, mesh: Mesh, state: State, t: Tensor, seeds: Tensor, of_cost: Tensor
    ) -> Tensor:
        u, mu, _ = state
        values = self._values_at(problem, mesh, u, mu, t)
        # The control or the rates at t can have an infinite slope in an empty mass too.
        if (infinite := ~seeds.isfinite() & (values < LEAST_MASS))[len(u) :].any():
            infinite[: len(u)] = False
            self._note_steep(values, infinite)
            seeds = seeds.masked_fill(infinite, 0)
        loss = (values * seeds).sum()
        if not of_cost.any():
            return loss
        return loss + (self._of_mu(partial(integrated_cost, problem, mesh, u), mu) * of_cost).sum()

    def _of_mu(self, function: Callable[[Tensor], Tensor], mu: Tensor) -> Tensor:
        """Every call of the game goes through this, which leaves out infinite slopes."""
        if self.solved.model.is_built_in:
            return function(mu)
        values, infinite = without_infinite_slopes(function, mu)
        if infinite.any():
            self._note_steep(mu, infinite)
        return values

    def _note_steep(self, mu: Tensor, mask: Tensor) -> None:
        weights = mask * (1 + spread(mu.detach()))
        self.steep_masses.append((weights * mu).sum((0, 2)) / weights.sum((0, 2)).clamp_min(1))

    def _mesh_with_kinks(self) -> Mesh:
        """The solution's mesh, with an edge on each kink of the control. The derivative of the
        drift jumps there, and so needs that edge even where the solution itself did not."""
        problem, traits = self.solved, self.solved.model.traits
        mesh = Mesh(self._coarse_edges())
        for _ in range(0 if traits.bang_bang else _KINK_ROUNDS):
            u, mu = self.u.at(mesh.t), self.mu.at(mesh.t)
            no_jumps = torch.zeros_like(mesh.by_element(u)[..., 0])
            excess = element_errors(problem, mesh, u, mu, no_jumps, False, _KINK) / _KINK
            if excess.max() <= 1:
                break
            mesh = refine(problem, traits, mesh.through(u), mesh.through(mu), excess)
        return Mesh(mesh.edges.expand(len(problem), -1))

    def _coarse_edges(self) -> Tensor:
        """Newton's method leaves a large game on a halved mesh of low order. One element of the
        full order does the work of four of those."""
        problem, edges = self.solved, self.u.edges
        is_large = len(problem) == 1 and len(self.u.values) > MATRIX_STATES
        if not is_large or problem.model.traits.bang_bang or self.u.values[..., -1].any():
            return edges
        kept = problem.is_break(edges)[0]
        kept[::4] = kept[-1] = True
        return edges[:, kept]

    def _moved_mesh(self, problem: Problem, moves: Tensor) -> Mesh:
        edges = self.mesh.edges + break_moves(problem, self.mesh.edges)
        if self.switches is None:
            return Mesh(edges)
        return Mesh(
            edges + torch.nn.functional.pad(moves[0], (1, 1)) * (self.switches.sensitivity != 0)
        )

    def _pass(self, problem: Problem, mesh: Mesh, state: State) -> State:
        """G. Each part is corrected by what it leaves of its own equation."""
        (u, mu, moves), equations = state, equations_of(problem, mesh.t)
        end = self._of_mu(problem.terminal, mesh.final(mu))
        slope = self._of_mu(partial(equations.value_slope, u), mu)
        # The corrections are zero but for the solve's error, which must not move a switch.
        u = u + _change_of(self.backward(mesh.defect(u, end, slope, True)))
        slope = self._of_mu(partial(equations.flow_slope, u), mu)
        mu = mu + _change_of(self.forward(mesh.defect(mu, problem.initial, slope, False)))
        if self.switches is None:
            return u, mu, 0 * moves
        # At a switch, the controls before and after it cost the same.
        rule, pad = mesh.element, torch.nn.functional.pad
        u_there = pad(mesh.by_element(u) @ rule.backward.at_outflow, (0, 1))
        outflows = mesh.by_element(mu) @ rule.forward.at_outflow
        mu_there = at_least(pad(outflows, (1, 0), value=1 / len(mu)), 0)
        saving = partial(self.switches.advantage, problem.at(mesh.edges), u_there)
        advantage = self._of_mu(saving, mu_there)
        sensitivity = self.switches.sensitivity[:, 1:-1]
        return u, mu, torch.where(sensitivity != 0, moves + sensitivity * advantage[:, 1:-1], 0)

    def _values_at(self, problem: Problem, mesh: Mesh, u: Tensor, mu: Tensor, t: Tensor) -> Tensor:
        end = self._of_mu(problem.terminal, mesh.final(mu))
        ends = (u, end, True), (mu, problem.initial, False)
        paths = (mesh.reconstructed(y, mesh.jumps(y, start, way), way) for y, start, way in ends)
        return torch.cat([own.at(t) for own in paths])


def _change_of(values: Tensor) -> Tensor:
    """Zeros with the gradient of the values."""
    return values - values.detach()


def _fixed_point(product: Callable[[Tensor], Tensor], parts: list[Tensor]) -> Tensor:
    """The w = product(w) + b, where b is the `parts` (rows, games, columns), one after another."""
    # Each game is scaled to one, so that all get the same relative accuracy.
    sizes = torch.stack([y.square().sum((0, 2)) for y in parts]).sum(0).sqrt().clamp_min(1e-300)
    unit = torch.cat([sizes[:, None].expand_as(y).flatten() for y in parts])

    def image(values: Tensor) -> Tensor:
        return values - product(values * unit) / unit

    wanted, found = torch.cat([y.flatten() for y in parts]) / unit, None
    allowed = _ACCURACY * len(sizes) ** 0.25
    for _ in range(_MOST_RESTARTS):
        found, residuals, is_converged = gmres(image, wanted, _RESTART, found, atol=allowed)
        if not is_converged and len(residuals) < _RESTART:  # Rounding may have ended the cycle.
            is_converged = bool((image(found) - wanted).norm() <= _ROUNDING * found.norm())
        if is_converged and found.isfinite().all():
            return found * unit
    raise ConvergenceError(
        "The gradient of the solve did not converge. The equilibrium may not depend smoothly on "
        "the game there; take differences of solves."
    )
