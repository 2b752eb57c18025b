"""The flow of a given u and its score, as `respond` gives them, at a small part of the cost.

1. u is sampled once, on a mesh that all games share. Each game adds only the switches of a
   bang-bang control (`time.scan`).
2. A few passes give the flow and the best response to it (`picard.pooled`).
3. Each element's error is estimated. The games that fail start again on a finer shared mesh, and
   those that keep failing go to `respond`, which refines a mesh for each game.

A game's gap is the largest difference between its u and the value of that best response. It is the
error estimate of a prediction.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgflow.model.breaks import side_by_side
from mfgflow.model.problem import Problem
from mfgflow.solver.picard.pooled import LARGE_BATCH, Allowance, Pooled, gap_in_mu
from mfgflow.solver.picard.relaxation import positive
from mfgflow.solver.response import Response, regret, respond
from mfgflow.solver.time import scan
from mfgflow.solver.time.elements import NODES
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.norms import distance, magnitude
from mfgflow.solver.time.paths import Paths, Pieces, rows
from mfgflow.solver.time.refinement import JUMP_WEIGHT, element_errors, first_mesh

Answers = Callable[[Tensor | slice, Tensor], tuple[Tensor, Tensor | None]]
"""From some games of a batch and times (1 or those games, times), to their u and to a guess of
their mu if there is one, each (d, games, times)."""
_Ask = Callable[[Tensor], tuple[Tensor, Tensor | None]]
"""The same for the games that are left."""
_Part = tuple[Tensor, Paths, list[Tensor]]
"""The positions of some games, their flows, and their scores if those were asked for."""

_MESHES, _MOST_PIECES = 5, 8
"""So many shared meshes are tried, and each cuts the elements of the last into so many at most."""
_HOPELESS = 100.0
"""If a finer mesh still leaves errors so many times their bound, only an adaptive one will do."""
_SLACK = 0.25
"""The first mesh drops an edge that lies within this share of an element from a break."""
_MOST_ERROR = 3e-4
"""No game of a large batch is allowed a larger numerical error, however poor its u is."""
_MESH_SHARE, _KINK_SHARE = 0.5, 2.0
"""The shares of a game's gap that an element's error may be. The second holds for the residual
between the nodes, which overstates what a kink leaves about four times."""


class _Sampled(NamedTuple):
    """u and a guess of mu at the nodes of a mesh, each (d, games, nodes)."""

    mesh: Mesh
    u: Tensor
    guess: Tensor
    u_at_ends: Tensor
    """At 0 and at T, (d, games, 2)."""
    error: Tensor | float = 0.0
    """That of u (games,) where it was interpolated, and infinite if switches were left out."""
    has_all_switches: bool = False
    """Whether the control is known to be constant on each element."""


def respond_quickly(
    problem: Problem, answers: Answers, accuracy: float, score: bool, exact: bool = False
) -> Response[Pieces]:
    """The flow of a u, and its `score` if that is asked for. There is no gradient.

    Each element's error is within the `accuracy`. Unless that is to be `exact`, a game of a large
    batch may instead be off by half its own gap, and by `_MOST_ERROR` at most. A batch is large by
    its games, states and nodes together, so a single game can be.
    """
    once = partial(_on_finer_meshes, problem, answers, accuracy, score, exact)
    # A built-in game declares its breaks, and a scan for others would take as long as all this.
    if problem.model.is_built_in and problem.model.minimiser is None:
        return once()
    return problem.relearning(once, lambda x: (lambda t: answers(slice(None), t)[0], x.flow.at))


def _on_finer_meshes(
    problem: Problem, answers: Answers, accuracy: float, score: bool, exact: bool
) -> Response[Pieces]:
    mesh, games = first_mesh(problem, _SLACK), torch.arange(len(problem), device=problem.device)
    allowed = Allowance(accuracy, accuracy)
    ask: _Ask = partial(answers, slice(None))
    sample = _scanned if problem.model.traits.bang_bang else _sampled
    parts: list[_Part] = []
    for tried in range(_MESHES):
        if _is_large(problem, mesh) and not exact:
            allowed = Allowance(accuracy, max(accuracy, _MOST_ERROR))
        sampled = sample(problem, mesh, ask, accuracy)
        # Inference mode takes a fifth off small operations.
        with torch.no_grad() if problem.model.planner else torch.inference_mode():
            flow, scores, excess = _solved(problem, sampled, allowed, score)
        if (good := excess <= 1).all():
            return _in_order([*parts, (games, flow, scores)])
        if good.any():
            parts.append((games[good], flow[good], [x[good] for x in scores]))
        games, problem = games[~good], problem[~good]
        ask = partial(_with_last_flow, answers, games, flow[~good])
        if tried and not excess[~good].nanmedian() < _HOPELESS:
            break
        # The next mesh takes about as much work as this one did, or as the least large batch.
        each = sampled.u[:, : len(games)].numel()
        affordable = max(sampled.u.numel(), LARGE_BATCH + each) // each
        mesh = Mesh(rows(mesh.edges, ~good)).divided(min(max(affordable, 2), _MOST_PIECES))
    flow, *last = respond(problem, lambda t: answers(games, t)[0], accuracy, score)
    return _in_order([*parts, (games, flow, [x for x in last if x is not None])])


def _in_order(parts: list[_Part]) -> Response[Pieces]:
    positions, flows, scores = zip(*parts, strict=True)
    order, flow = torch.cat(positions).argsort(), Pieces([*zip(positions, flows, strict=True)])
    return Response(flow, *[torch.cat(x)[order] for x in zip(*scores, strict=True)])


def _sampled(problem: Problem, mesh: Mesh, ask: _Ask, accuracy: float) -> _Sampled:
    """For a control that is not bang-bang. A large batch that is smooth enough takes one element
    in the place of two, which halves the work of a pass."""
    whole = Mesh(mesh.edges[:1, :: mesh.edges.shape[1] - 1])
    may_join = mesh.edges.shape == (1, 3) and _is_large(problem, mesh) and not problem.timed
    times = [whole.edges, mesh.t, *[whole.t] * may_join]
    u, mu = ask(side_by_side(*times))
    mu = problem.initial.expand_as(u) if mu is None else mu
    sizes = [t.shape[1] for t in times]
    pairs = zip(u.split(sizes, 2), mu.split(sizes, 2), strict=True)
    ends, at_nodes, *on_whole = ((x.contiguous(), y.contiguous()) for x, y in pairs)
    if on_whole and _is_smooth(problem, whole, *on_whole[0], accuracy):
        mesh, at_nodes = whole, on_whole[0]
    return _Sampled(mesh, *at_nodes, ends[0])


def _is_smooth(problem: Problem, whole: Mesh, u: Tensor, mu: Tensor, accuracy: float) -> bool:
    """Whether one polynomial holds u in every game, and the drift too, which shows any kink of the
    control. Their last Legendre coefficients tell."""
    last = whole.element.to_legendre[:, -1:]
    if not _error(u @ last).max() <= accuracy:
        return False
    drift = problem.at(whole.t).drift(u, mu)
    return bool(problem.horizon * _error(drift @ last).max() <= accuracy)


def _scanned(problem: Problem, mesh: Mesh, ask: _Ask, accuracy: float) -> _Sampled:
    """For a bang-bang control. Each game's mesh gets an edge at each of its switches."""
    t, rate = scan.sample_times(mesh), max(problem.model.traits.switched_rate, 1 / problem.horizon)
    u, guess = ask(t)
    u, mu = u.contiguous(), problem.initial.expand_as(u) if guess is None else guess
    mesh, has_too_many, reads_mu = scan.with_switches(problem, mesh, u, mu, accuracy / rate)
    error = scan.interpolation_error(u).masked_fill(has_too_many, torch.inf)
    u, at_ends = scan.through_samples(t, u).at(mesh.t), u[..., :: t.shape[1] - 1]
    mu = problem.initial.expand_as(u) if guess is None else Paths(t, guess).at(mesh.t)
    return _Sampled(mesh, u, mu.contiguous(), at_ends, error, not reads_mu)


def _with_last_flow(
    answers: Answers, games: Tensor, flow: Paths, t: Tensor
) -> tuple[Tensor, Tensor]:
    """The u of some games, with their flow on the last mesh as the guess of mu."""
    return answers(games, t)[0], flow.at(t).nan_to_num(0).clamp(0, 1)


def _is_large(problem: Problem, mesh: Mesh) -> bool:
    return problem.eta.numel() * mesh.t.shape[1] > LARGE_BATCH


def _solved(
    problem: Problem, sampled: _Sampled, allowed: Allowance, score: bool
) -> tuple[Paths, list[Tensor], Tensor]:
    """The flow; with `score`, the exploitability and the error estimate, each (games,); and each
    game's largest numerical error, divided by what is allowed."""
    mesh, u, scheme = sampled.mesh, sampled.u, Pooled(problem, sampled.mesh)
    mu, best, unconverged = scheme.flow_and_best_response(u, sampled.guess, allowed, score)
    gap, size, terminal = distance(u, best), magnitude(u), scheme.terminal(mu)

    # The Hamiltonian is a minimum over the controls, so their switches and kinks hardly show in the
    # best response. Its jumps therefore tell its error.
    in_u = sampled.error
    if best is not u:
        in_u = in_u + _error(mesh.jumps(best, terminal, backward=True))
    excess = torch.maximum(in_u / size, unconverged) / allowed(gap / size, _MESH_SHARE)

    # They do show in the flow, whose equation is therefore also tried between the nodes.
    jumps, scale = mesh.jumps(mu, problem.initial, backward=False), scheme.mass_scale(mu)
    bound = allowed(in_mu := gap_in_mu(gap, u), _MESH_SHARE)
    excess = excess.maximum(_error(jumps if scale is None else jumps / scale) / bound)
    scheme.equations = scheme.equations.deviating(u, masses := positive(mu))
    drift = scheme.equations.flow_slope(u, masses)
    if not sampled.has_all_switches:
        errors = element_errors(problem, mesh, u, mu, jumps, False, bound, scale, at_nodes=drift)
        excess = excess.maximum(errors.amax(1) / allowed(in_mu, _KINK_SHARE))

    flow = mesh.reconstructed(mu, jumps, backward=False)
    if not score:
        return flow, [], excess
    exploitability = regret(scheme, u, masses, best, drift)
    if problem.model.traits.bang_bang:
        exploitability += scan.regret_at_switches(problem, mesh, u, masses, best)
    initial = best[..., :NODES] @ mesh.element.backward.at_outflow
    at_ends = distance(sampled.u_at_ends, torch.cat([initial[..., None], terminal], 2))
    return flow, [exploitability, gap.maximum(at_ends)], excess


def _error(jumps: Tensor) -> Tensor:
    """That (games,) of a smooth function, from its jumps or from its last Legendre coefficients,
    which are of the same size. Both are (d, games, elements)."""
    return JUMP_WEIGHT * jumps.abs().amax(0).amax(1)
