"""Whether two families are the same but for the number of points on their grid."""

from typing import Any

import numpy as np

from mfgflow.errors import InputError
from mfgflow.games.constants import vector_names
from mfgflow.games.grid import Grid
from mfgflow.model.family import Family
from mfgflow.runs.description import describe_part


def require_same_but_points(trained: Family, other: Family) -> None:
    grids = [{**family.domain.grid, "points": None} for family in (trained, other)]
    if grids[0] != grids[1]:
        raise InputError(
            "The game's grid may differ from the trained one only in its number of points. Give it "
            "the same ends, walls, obstacles and layers."
        )
    old, new = (Grid(**family.domain.grid) for family in (trained, other))
    before, now = (describe_part(family.model.plain)["fields"] for family in (trained, other))
    # A vector often follows from the other fields, so those are blamed first.
    for name in sorted(
        (before | now).keys() - trained.domain.vary.keys(),
        key=lambda x: x in vector_names(other.game),
    ):
        pair = before.get(name, 0), now.get(name, 0)
        if pair[0] == pair[1] or _counts_points(*pair, old, new):
            continue
        if not (_is_function(pair[0], old) and _is_function(pair[1], new)):
            raise InputError(
                f"The operator was trained with {name} = {pair[0]!r:.60}, not {pair[1]!r:.60}. "
                "Change only the number of points."
            )
        if old == new or not (
            _interpolates(*pair, old, new) and _interpolates(*pair[::-1], new, old)
        ):
            raise InputError(
                f"The game's {name} is another function than the one that was trained on. Give "
                f"that one at the new points, or train with {name} varied."
            )


def _counts_points(before: Any, now: Any, old: Grid, new: Grid) -> bool:
    """Whether a field holds the number of points or of cells, on one axis or on each."""
    for spare in (0, 1):
        counts = [[count - spare for count in grid.shape] for grid in (old, new)]
        if [before, now] == counts or (before, now) in zip(*counts, strict=True):
            return True
    return False


def _is_function(values: Any, grid: Grid) -> bool:
    """Whether a field holds a number for each state."""
    is_list = isinstance(values, list) and len(values) == len(grid.places)
    return is_list and all(isinstance(x, int | float) for x in values)


def _interpolates(known: list[float], other: list[float], grid: Grid, other_grid: Grid) -> bool:
    """Whether the known values lead to the others by linear interpolation. The error of that is at
    most about the second differences of the known values nearby, also at a step."""
    from scipy.ndimage import correlate1d, map_coordinates, maximum_filter

    values = grid.unfolded(np.array(known, dtype=float))
    modes = ["nearest", *("wrap" if is_ring else "nearest" for is_ring in grid.periodic)]
    bends = sum(
        abs(correlate1d(values, [1, -2, 1], x, mode=modes[x])) for x in range(1, values.ndim)
    )
    allowed = maximum_filter(
        np.nan_to_num(bends, nan=np.ptp(known)), (1, *[3] * len(grid.shape)), mode=modes
    )
    steps = (other_grid.coordinates.T - grid.low) / grid.spacing
    places = [other_grid.places // np.prod(other_grid.shape), *steps.T]
    there, slack = (
        map_coordinates(x, places, order=1, mode="grid-wrap") for x in (values, allowed)
    )
    # Next to an obstacle there is no value to compare.
    return not (abs(there - other) > slack + 1e-9 * np.abs(known).max()).any()
