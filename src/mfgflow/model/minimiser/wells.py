"""The least pre-Hamiltonian where it is not convex, one control of each state at a time.

The least value lies on a bound, at a root of the slope, or beside a jump. A grid brackets the roots
and shows the jumps, and the lowest of all these candidates wins. Arrays over the grid are
(points, controls, games, times).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.model.minimiser.objective import Objective
from mfgflow.model.minimiser.roots import find_roots
from mfgflow.model.minimiser.structure import Span, Structure

_NEAR_BOUND = tuple(2.0**-power for power in (12, 10, 8, 7, 6))
_GRID = sorted({*(i / 32 for i in range(33)), *_NEAR_BOUND, *(1 - x for x in _NEAR_BOUND)})
"""These shares of the box are tried. They are denser at a bound, where a fee narrows a well."""
_WELLS = 2
"""So many of the lowest wells are refined, since the grid cannot rank close ones."""
_MOST_JUMPS, _IDLE_CELLS = 8, 2
"""The cells of the grid are searched for so many jumps at most, until so many have held none."""
_HALVINGS = 32
"""They narrow a cell of the grid down to about 1e-11 of the box."""


def lowest_well(objective: Objective, structure: Structure) -> Tensor:
    owner, control = structure.owner, objective.middle()
    line = torch.stack([objective.inner[0].lerp(objective.inner[1], share) for share in _GRID])
    line = line.view(len(_GRID), *[1] * (4 - line.ndim), *line.shape[1:])
    for turn in structure.turns():
        grid = torch.where(turn, line, control)
        values, slopes = objective.at_each(grid)
        values = values[:, owner].nan_to_num(torch.inf)
        lowest = grid.gather(0, values.argmin(0, keepdim=True))[0]
        brackets = [*_wells(grid, values, slopes)]
        if structure.jumps_inside:
            brackets += _beside_jumps(objective, owner, grid, values, slopes)
        found = [find_roots(objective.slope, (a + b) / 2, a, b)[0] for a, b in brackets]
        ends = (torch.where(turn, bound, control) for bound in objective.bounds)
        candidates = torch.stack([*ends, *found, lowest])
        costs = objective.at_each(candidates)[0][:, owner].nan_to_num(torch.inf)
        best = candidates.gather(0, costs.argmin(0, keepdim=True))[0]
        control = torch.where(turn, best, control)
    return control


def _wells(grid: Tensor, values: Tensor, slopes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The cells in which the slope rises through zero, by how low a parabola would go there."""
    left, right = slopes[:-1], slopes[1:]
    depth = values[:-1] - left**2 * grid.diff(dim=0) / (2 * (right - left))
    depth = depth.nan_to_num(torch.inf).masked_fill(~((left < 0) & (right >= 0)), torch.inf)
    for cell in depth.topk(_WELLS, 0, largest=False).indices:
        yield _ends(grid, cell)


def _beside_jumps(
    objective: Objective, owner: Tensor, grid: Tensor, values: Tensor, slopes: Tensor
) -> list[tuple[Tensor, Tensor]]:
    """The parts of a cell before and after a jump, for each jump of the pre-Hamiltonian."""
    mismatch = (values.diff(dim=0) - grid.diff(dim=0) * (slopes[:-1] + slopes[1:]) / 2).abs()
    parts: list[tuple[Tensor, Tensor]] = []
    idle = 0
    for cell in mismatch.nan_to_num(0, 0).argsort(0, descending=True):
        low, high = _ends(grid, cell)
        span = Span.between(objective, owner, low, high)
        for _ in range(_HALVINGS):
            span = span.halved()
        if span.defies_convexity.any():
            parts += [(low, span.left.control), (span.right.control, high)]
        elif (idle := idle + 1) == _IDLE_CELLS:
            break
        if len(parts) > 2 * _MOST_JUMPS:
            raise InputError(
                f"The pre-Hamiltonian jumps more than {_MOST_JUMPS} times within control_bounds, "
                "so its least value cannot be found reliably. Define best_control."
            )
    return parts


def _ends(grid: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    return grid.gather(0, cell[None])[0], grid.gather(0, cell[None] + 1)[0]
