"""Tiny masses that grow, which an absolute tolerance cannot see.

An outbreak from 1e-10 is wrong in all its digits long before its error reaches 1e-6, and that
error then grows with it. For as long as such growth still lies ahead of a state,
errors in its mass count against the mass itself. Masses that only decay, or that are filled
from large ones, keep the absolute tolerance, which is far cheaper to meet.
"""

import numpy as np
import torch
from torch import Tensor

from mfgflow.games.jumps import Jumps
from mfgflow.model.problem import Problem
from mfgflow.model.snapshot import Snapshot
from mfgflow.solver.time.elements import NODES
from mfgflow.solver.time.mesh import Mesh

LATER = 1.25
"""Growth that is found to last this many times longer is a new finding."""
_TINY = (0.02, 1e-3, 1e-5, 1e-8)
"""The error of a larger mass can grow about tenfold at most, which the tolerances allow for. The
lower bounds tell an outbreak from the small group in which it spreads."""
_FULL_SIZE = 0.1
"""A growing mass of this size has the absolute tolerance, and a smaller one less in proportion."""
_SMALLEST = 1e-25
"""A mass below this counts as this. It is far under the smallest outbreak of interest, 1e-15."""
_STEEPEST = 1e-3
"""Within an element, rounding hides what lies this far below the largest mass, until it is cut."""
_NUDGE = 1e-3
"""The share by which the tiny masses are raised to see how they feed themselves."""
_SAMPLES = 4
"""The nodes of an element at which that is tried."""
_RISE = 1.05
"""A mass that grows by less from one of those to the next cannot multiply within a few elements."""


def has_tiny_masses(mu: Tensor) -> bool:
    return bool(mu.amin() < _TINY[0])


def may_grow(mu: Tensor) -> Tensor:
    """The games (games,) in which a tiny mass rises, or starts too small for its course to be
    trusted. This needs no call of the game, and spares the others the trial of `growing_until`."""
    mu = mu[..., :: NODES // _SAMPLES].contiguous()
    rise = torch.sub(mu[..., 1:].clamp_max(_TINY[0]), mu[..., :-1], alpha=_RISE)
    return (rise.amax(0).amax(1) > 0) | (mu[..., 0].amin(0) < _TINY[1])


def reached(jumps: Jumps, is_open: Tensor, filled: Tensor) -> Tensor:
    """The states (d, elements) that mass can have reached by each element's end, from those that
    are `filled`, along the jumps (jumps, elements) that are open. All are on the CPU."""
    from scipy.sparse.csgraph import dijkstra

    ends = np.stack([x.numpy() for x in jumps.ends(filled.device)])
    found = filled.numpy().copy()
    for element, used in enumerate(is_open.numpy().T):
        here, (source, target) = found[:, element], ends[:, used]
        if (here[source] & ~here[target]).any():
            graph = jumps.graph(is_open[:, element])
            steps = dijkstra(graph, indices=np.flatnonzero(here), min_only=True)
            found[np.isfinite(steps), element:] = True
    return torch.from_numpy(found)


@torch.no_grad()
def growing_until(problem: Problem, mesh: Mesh, u: Tensor, mu: Tensor) -> Tensor | None:
    """The last time (d, games) at which each state is tiny and multiplies; None if none does.

    The tiny masses are raised a little. A state multiplies if that raises its drift, which also
    finds outbreaks that pass through several states. It counts only in a game where the rates
    themselves rise enough to multiply some mass by e: mass that merely moves cannot grow.
    """
    stride = mesh.nodes // _SAMPLES
    u, mu = u[..., stride // 2 :: stride], mu[..., stride // 2 :: stride].clamp_min(0)
    latest, tried, rates = None, 0, None
    game, u = problem.at(mesh.t[..., stride // 2 :: stride]), u.contiguous()
    for bound in _TINY:
        tiny = (mu < bound) & (mu > 0)
        if not (count := int(tiny.sum())):
            break
        if count != tried:
            rates = game.best_rates(u, mu) if rates is None else rates
            until = _multiplying_until(game, mesh.edges, u, mu, rates, tiny)
            latest, tried = until if latest is None else latest.maximum(until), count
    return latest if latest is not None and latest.any() else None


def _multiplying_until(
    game: Snapshot, edges: Tensor, u: Tensor, mu: Tensor, rates: Tensor, tiny: Tensor
) -> Tensor:
    by_element = edges.shape[1] - 1, -1
    nudge = _NUDGE * mu * tiny
    raised = (mu + nudge) / (1 + nudge.sum(0))
    new_rates = game.best_rates(u, raised)
    fed = game.jumps.net_inflow(new_rates - rates, mu)
    grows = tiny & (fed + game.jumps.net_inflow(new_rates, nudge) > 0)
    feeding = (fed / nudge).masked_fill_(~grows, 0).clamp_min_(0).unflatten(-1, by_element)
    outbreak = (feeding.mean(-1) * edges.diff()).sum(-1).amax(0) > 1
    multiplies = grows.unflatten(-1, by_element).any(-1) & outbreak[:, None]
    return (multiplies * edges[:, 1:]).amax(-1)


@torch.no_grad()
def mass_scale(mesh: Mesh, mu: Tensor, until: Tensor) -> Tensor:
    """What errors count against (d, games, elements), from mu on the mesh."""
    size, edges = mesh.by_element(mu).abs(), mesh.edges
    handed_on = torch.maximum(size[..., -1], _STEEPEST * size.amax(-1)).clamp_min_(_SMALLEST)
    return torch.where(edges[:, :-1] < until[..., None], (handed_on / _FULL_SIZE).clamp_max_(1), 1)
