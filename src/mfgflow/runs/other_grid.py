"""Whether two families are the same but for the number of points on their grid."""

from typing import Any

import numpy as np

from mfgflow.errors import InputError
from mfgflow.games.grid import Grid
from mfgflow.model.family import Family
from mfgflow.runs.description import describe_part

_SAME_FUNCTION = 0.05
"""Two vectors are one function on two grids if their mean gap is at most this share of its range.
That leaves room for a step, which each grid places at a point of its own."""


def require_same_but_points(trained: Family, other: Family) -> None:
    grids = [{**family.domain.grid, "points": None} for family in (trained, other)]
    if grids[0] != grids[1]:
        raise InputError(
            "The game's grid may differ from the trained one only in its number of points. Give it "
            "the same ends, walls, obstacles and layers."
        )
    old, new = (Grid(**family.domain.grid) for family in (trained, other))
    before, now = (describe_part(family.model.plain)["fields"] for family in (trained, other))
    for name in (before | now).keys() - trained.domain.vary.keys():
        pair = before.get(name), now.get(name)
        if not (
            pair[0] == pair[1]
            or _counts_points(*pair, old, new)
            or _is_one_function(*pair, old, new)
        ):
            raise InputError(
                f"The operator was trained with {name} = {pair[0]!r:.60}, not {pair[1]!r:.60}. "
                "Change only the number of points."
            )


def _counts_points(before: Any, now: Any, old: Grid, new: Grid) -> bool:
    """Whether a field holds the number of points or of cells, on one axis or on each."""
    for spare in (0, 1):
        counts = [[count - spare for count in grid.shape] for grid in (old, new)]
        if [before, now] == counts or (before, now) in zip(*counts, strict=True):
            return True
    return False


def _is_one_function(before: Any, now: Any, old: Grid, new: Grid) -> bool:
    """Whether a field holds a value for each state, and those of the finer grid agree with the
    coarser one's when they are interpolated."""
    from scipy.interpolate import interpn

    pairs = (before, old), (now, new)
    if not all(
        np.shape(x) == grid.places.shape and np.asarray(x).dtype.kind in "if" for x, grid in pairs
    ):
        return False
    (few, coarse), (many, fine) = sorted(pairs, key=lambda pair: len(pair[0]))
    points = np.stack(np.meshgrid(*coarse.axes, indexing="ij"), -1)
    layers = np.moveaxis(fine.unfolded(np.array(many)), 0, -1)
    there = np.moveaxis(interpn(fine.axes, layers, points, bounds_error=False), -1, 0)
    gap = np.nanmean(np.abs(there - coarse.unfolded(np.array(few))))
    return bool(gap <= _SAME_FUNCTION * np.ptp(few) + 1e-12)
