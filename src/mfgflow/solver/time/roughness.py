"""Jumps and kinks along a flow that move with the game, and that a derivative would leave out.

Autograd sees no slope in a step. A gradient is therefore right only where the time of each step is
an unknown of its own, as it is for the switches of the control and for the declared breaks.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfgflow.model.breaks import (
    LEAST_JUMP,
    SAME_TIME,
    declared_breaks,
    distance_to,
    side_by_side,
    typical_signal,
)
from mfgflow.model.captured import moved
from mfgflow.model.differences import Inputs, hidden_slope
from mfgflow.model.model import Model
from mfgflow.model.probes import Points, spread
from mfgflow.model.problem import Function, Problem
from mfgflow.solver.equations import equations_of
from mfgflow.solver.time.paths import Paths

_NUDGES = 1e-5, 1e-6
"""The constants are moved by these shares. What changes as much under both has jumped."""
_LEAST_SINGLE_JUMP = 1e-5
"""Where a captured tensor is float32, a smaller share of the largest value may be rounding."""
_ZOOMS, _CELLS, _NARROWEST = 14, 8, 1e-13
"""Zooms narrow a change of mu down to about this, which is still above its rounding error."""
_LEAST_MASS = 1e-8
"""Below this mass, a logarithm would look like a step."""
_SCANNED, _APART = 2049, 5
"""The rates are scanned for kinks at so many times. One stands out from so many times away."""
_LEAST_KINK = 1e-6
"""A kink counts if its fourth difference is this share of the largest rate."""


def unfollowed_jumps(
    problem: Problem,
    value: Function,
    flow: Paths,
    moving: Sequence[str],
    captured: Sequence[Tensor] = (),
) -> str:
    """Why a gradient would miss how a jump moves, with the remedy; empty if it would not. It is
    taken in the constants that `moving` names, and in the `captured` tensors."""
    if reason := unfollowed_breaks(problem, moving, captured):
        return reason
    inputs = Inputs(u=False, constants=moving, captured=captured)
    if (moving or captured) and (reason := _hidden_breaks(problem, value, flow, inputs)):
        return reason
    if _jumps_with_the_crowd(problem, value, flow):
        return "a cost or a rate jumps as mu crosses a level. Smooth that step, as by a sigmoid"
    return ""


def unfollowed_breaks(
    problem: Problem, moving: Sequence[str], captured: Sequence[Tensor] = ()
) -> str:
    """The same for the jumps in time alone."""
    if (moving or captured) and problem.timed and _jumps_leave_breaks(problem, moving, captured):
        causes = ["its constants"] * bool(moving) + ["a tensor that it reads"] * bool(captured)
        return (
            f"the game jumps at times that move with {' or '.join(causes)}. List them in breaks, "
            f"as a property of the {'constants' if moving else 'tensor'}, and keep any two of them "
            "apart"
        )
    return ""


@torch.no_grad()
def _hidden_breaks(problem: Problem, value: Function, flow: Paths, inputs: Inputs) -> str:
    """Why autograd does not see how a declared break moves; empty if it does. The slope of a break
    counts only where the equations jump across it."""
    if problem.model.is_built_in or not problem.timed:
        return ""
    T, declared = problem.model.game.T, declared_breaks(problem.model.game, problem.device)
    if not declared.numel():
        return ""
    t = (declared - problem.start).clamp_min(0).expand(len(problem), -1).contiguous()
    u, mu = value(t), flow.at(t).clamp_min(0)

    def slopes(side: int) -> Tensor:
        equations = equations_of(problem, (t + side * SAME_TIME * T).clamp(0, problem.horizon))
        return torch.stack([equations.value_slope(u, mu), equations.flow_slope(u, mu)])

    before, after = slopes(-1), slopes(1)
    jumped = ((after - before).abs() > LEAST_JUMP * before.abs().amax(1, keepdim=True)).any(1)
    counts = jumped.any(0) & (t > 0) & (t < problem.horizon)

    def shifts(problem: Problem, points: Points) -> Tensor:
        return (counts * (declared_breaks(problem.model.game, t.device) - declared) / T)[None]

    if not counts.any():
        return ""
    return hidden_slope(problem, Points(u, mu, t), [shifts], inputs, f"{problem.model.name}.breaks")


@torch.no_grad()
def _jumps_leave_breaks(
    problem: Problem, moving: Sequence[str], captured: Sequence[Tensor]
) -> bool:
    """When the constants are nudged, the game must jump at each break much as it did before."""
    model, device, found = problem.model, problem.device, problem.cuts.undeclared + problem.start
    tensors = [*(problem.constants[name] for name in moving), *captured]

    def across_breaks(nudge: float) -> Tensor:
        moves = []
        for number, x in enumerate(tensors):  # Unequal nudges part two breaks that coincide.
            entries = x[0] if number < len(moving) else x
            moves.append(nudge * (1 + number / 10) * (1 + spread(entries) / 10) * (x.abs() + 1))
        changed = {name: x + move for name, x, move in zip(moving, tensors, moves, strict=False)}
        with moved(captured, moves[len(moving) :]):
            return signal_at_breaks(model.with_constants({**problem.constants, **changed}).reread())

    def signal_at_breaks(nudged: Model) -> Tensor:
        T = model.game.T
        t = side_by_side(declared_breaks(nudged.game, device), found).expand(model.games, -1)
        sides = side_by_side(t - SAME_TIME * T, t + SAME_TIME * T, 0 * t.sum(1, keepdim=True))
        signal = typical_signal(nudged.at, nudged.game, model.games, device)
        return signal(sides.clamp(0, T))

    def inner(values: Tensor) -> Tensor:
        """A break at either end has one side only, and so has the derivative there."""
        t = problem.cuts.breaks
        return values[:, :-1] * ((t > 0) & (t < problem.horizon)).repeat(1, 2)

    before = across_breaks(0.0)
    share = LEAST_JUMP if all(x.dtype == torch.float64 for x in captured) else _LEAST_SINGLE_JUMP
    least = share * before.abs().amax(1, keepdim=True)
    for sign in (-1, 1):
        far, near = (inner(across_breaks(sign * nudge) - before).abs() for nudge in _NUDGES)
        if ((near > far / 2) & (near > least)).any():
            return True
    return False


@torch.no_grad()
def _jumps_with_the_crowd(problem: Problem, value: Function, flow: Paths) -> bool:
    """From the middle of each element to that of the next, mu moves while the control and the time
    are held. Zooming in on the oddest change makes it shrink, unless it is a jump."""
    edges = flow.edges.expand(len(problem), -1)
    t = side_by_side(edges[:, :1], edges[:, :-1] + edges.diff() / 2, edges[:, -1:])
    mu = flow.at(t).clamp_min(_LEAST_MASS)
    control = problem.at(t).best_control(value(t), mu)
    control, t = (y.repeat_interleave(_CELLS + 1, -1) for y in map(_between, (control, t)))
    game, start, width = problem.at(t), mu[..., :-1, None], mu.diff()[..., None]
    points, least = torch.arange(_CELLS + 1, device=t.device), None
    for _ in range(_ZOOMS):
        width = torch.where(width.abs().amax(0) > _NARROWEST, width / _CELLS, width)
        masses = (start + width * points).flatten(2)
        parts = game.rates(control, masses), game.cost(control, masses)
        values = torch.cat([y.expand(-1, *t.shape) for y in parts]).nan_to_num(0, 0, 0)
        least = LEAST_JUMP * values.abs().amax((0, 2))[:, None] if least is None else least
        steps = values.unflatten(2, (-1, _CELLS + 1)).diff()
        size, cell = (steps - steps.mean(3, keepdim=True)).abs().amax(0).max(2)
        if (size <= least).all():
            return False
        start = start + width * cell[..., None]
    return True


def _between(values: Tensor) -> Tensor:
    return (values[..., :-1] + values[..., 1:]) / 2


@torch.no_grad()
def has_kinks(problem: Problem, value: Function, flow: Paths) -> bool:
    """Whether the rates jump or have a kink anywhere but at a break. Such a point moves with the
    game, which the flow's first derivative allows for and its second does not."""
    t = torch.linspace(0, problem.horizon, _SCANNED, dtype=torch.float64, device=problem.device)
    rates = problem.at(t).best_rates(value(t[None]), flow.at(t).clamp_min(0))
    rough = rates.diff(n=4).abs()
    beside = torch.nn.functional.pad(rough, (_APART, _APART), mode="reflect")
    beside = torch.maximum(beside[..., : -2 * _APART], beside[..., 2 * _APART :])
    kinks = (rough > _LEAST_KINK * rates.abs().amax((0, 2), keepdim=True)) & (rough > 8 * beside)
    if problem.timed:
        kinks &= distance_to(t[None, 2:-2], problem.cuts.breaks) > 3 * t[1]
    return bool(kinks.any())
