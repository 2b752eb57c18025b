"""Keeping the edges of the mesh on the switches of a bang-bang control, while those move.

The solution is smooth between switches. An edge that follows its switch therefore keeps the
elements few, and the Picard loop converging, where new cuts after every move would do neither.
"""

import torch
from torch import Tensor

from mfgflow.model.problem import Problem
from mfgflow.solver.time.elements import NODES
from mfgflow.solver.time.mesh import Mesh

_REACH = 4
"""The nodes to each side of an edge among which its switch is sought: a fifth of an element."""
_NEGLIGIBLE = 1e-11
"""A move of less than this share of T is not worth new linear solves."""


@torch.no_grad()
def follow_switches(
    problem: Problem, mesh: Mesh, u: Tensor, *flows: Tensor
) -> tuple[Mesh, list[Tensor]]:
    """Move each edge onto the nearest switch of the best control for u and the last of `flows`.
    Returns that mesh, and u and the flows on it."""
    rule, games = mesh.element, u.shape[1]
    elements = mesh.lengths.shape[1]
    control = problem.at(mesh.t).best_control(u, flows[-1].clamp_min(0))
    jumps = (control[..., 1:] != control[..., :-1]).any(0)  # in the gap after each node
    near = jumps[:, NODES - _REACH :].unfold(1, 2 * _REACH - 1, NODES)[:, : elements - 1]
    inner = mesh.lengths[:, 1:] > 0  # the others pad the mesh
    if problem.timed:
        inner = inner & ~problem.is_break(mesh.edges[:, 1:-1])
    game, edge = torch.nonzero(near.any(2) & inner, as_tuple=True)
    if len(game) == 0:
        return mesh, [u, *flows]
    offsets = torch.arange(1 - _REACH, _REACH, device=u.device)
    offset = offsets[torch.where(near[game, edge], offsets.abs(), NODES).argmin(1)]
    first = (edge + 1) * NODES - 1 + offset
    pair = game[:, None], torch.stack([first, first + 1], 1)

    # Where the switch lies between the two nodes next to the edge, the edge's own values are a
    # third point, by which the edge converges onto the switch.
    u_edge = u.unflatten(-1, (-1, NODES))[:, game, edge + 1] @ rule.backward.at_outflow
    mu_edge = flows[-1].unflatten(-1, (-1, NODES))[:, game, edge] @ rule.forward.at_outflow
    u_near = torch.cat([u[:, *pair], u_edge[..., None]], 2)
    mu_near = torch.cat([flows[-1][:, *pair], mu_edge[..., None]], 2).clamp_min(0)
    edges, times = mesh.edges.expand(games, -1), mesh.t.expand(games, -1)[pair]
    here, sides = edges[game, edge + 1], control[:, *pair]
    own = problem[game].at(torch.cat([times, here[:, None]], 1))
    before, after = (
        own.pre_hamiltonian(sides[..., side, None].expand(-1, -1, 3), u_near, mu_near).sum(0)
        for side in (0, 1)
    )
    advantage = before - after
    across = advantage[:, 1] - advantage[:, 0]
    left, right = here - times[:, 0], times[:, 1] - here
    # The slope at the edge, of the parabola through the three: its neighbours can be very unequal.
    slope = (advantage[:, 2] - advantage[:, 0]) / left + (advantage[:, 1] - advantage[:, 2]) / right
    slope -= across / (left + right)
    root = torch.where(
        (offset == 0) & (slope > 0),
        here - advantage[:, 2] / slope,
        times[:, 0] - advantage[:, 0] * (left + right) / across,
    )
    root = torch.where(across > 0, root.clamp(times[:, 0], times[:, 1]), here)
    moved = edges.clone().index_put_((game, edge + 1), root)
    if (moved - edges).abs().max() < _NEGLIGIBLE * problem.horizon:
        return mesh, [u, *flows]

    new = Mesh(moved)
    shares = (mesh.by_element(new.t - mesh.t) / mesh.lengths[..., None]).nan_to_num_(0)
    by_element = map(mesh.by_element, (u, *flows))
    return new, [torch.addcmul(y, y @ rule.derivative, shares).flatten(2) for y in by_element]
