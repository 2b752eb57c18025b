"""A continuous state on an interval or a rectangle, as the states and jumps of a game.

A player who moves by dX = v dt + sqrt(2 nu) dW jumps to the next point, at the distance h, at the
rate nu / h^2 + max(v, 0) / h, and to the one before at nu / h^2 + max(-v, 0) / h. That is the
upwind scheme, whose error is of the first order in h. Nobody jumps through a wall.

Source: Kushner and Dupuis, "Numerical Methods for Stochastic Control Problems in Continuous Time".
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mfgflow.derivatives import positive_part
from mfgflow.errors import InputError, require_count, require_flag, require_number

Region: TypeAlias = Sequence[Any]
"""An interval (low, high), or a rectangle ((low, high), (low, high)), with its edge."""
_ROUNDING = 1e-9


@dataclass(frozen=True, init=False)
class Grid:
    """The points are numbered row by row, so that the last axis runs fastest.

    A slope or a velocity is (axes * d, games, times): that of each state along the first axis, and
    then along the second. On a line it has the shape of u.

    Args:
        points: How many there are on a line, or a pair for a rectangle.
        low: Where each axis starts: one number, or one for each axis.
        high: Where it ends. Between walls, both ends are points.
        periodic: Whether an axis closes to a ring, on which `high` is `low` again.
        obstacles: Regions that have no points, and walls around them.
        layers: Names for copies of the grid, as for several skills. No jump joins them.
        axis_names: What figures call each axis, by default x and y.
        layer_name: What figures call that by which the layers differ, such as "skill".
    """

    shape: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    periodic: tuple[bool, ...]
    obstacles: tuple[tuple[float, ...], ...]
    layers: tuple[str, ...]
    axis_names: tuple[str, ...] = field(default=("x", "y"), compare=False, repr=False)
    layer_name: str = field(default="", compare=False, repr=False)

    def __init__(
        self,
        points: int | Sequence[int],
        low: float | Sequence[float] = 0.0,
        high: float | Sequence[float] = 1.0,
        periodic: bool | Sequence[bool] = False,
        obstacles: Sequence[Region] = (),
        layers: Sequence[str] = (),
        axis_names: str | Sequence[str] | None = None,
        layer_name: str = "",
    ) -> None:
        shape = tuple(points) if isinstance(points, Sequence) else (points,)
        require_count("The number of a grid's axes", len(shape), 1, 2)
        given = {"low": low, "high": high, "periodic": periodic}
        each = {name: _for_each_axis(name, value, len(shape)) for name, value in given.items()}
        for count, start, end, is_ring in zip(shape, *each.values(), strict=True):
            require_flag("periodic", is_ring)
            require_count("The number of points on an axis", count, 2 + is_ring, 10_000)
            require_number("A grid's low", start)
            require_number("A grid's high", end, above=start)
        if isinstance(layers, str) or not isinstance(layers, Sequence):
            raise InputError(f"layers must be a tuple of names, not {layers!r}.")
        if not isinstance(layer_name, str) or (layer_name and not layers):
            raise InputError(f"layer_name must be one name for the layers, not {layer_name!r}.")
        vars(self).update(axis_names=_axis_names(axis_names, len(shape)), layer_name=layer_name)
        regions = tuple(map(tuple, _ends(obstacles, len(shape)).reshape(-1, 2 * len(shape))))
        vars(self).update(each, shape=shape, obstacles=regions, layers=tuple(map(str, layers)))
        if not all(_within(self._points, _ends([x], len(shape))).any() for x in regions):
            raise InputError("An obstacle holds no point of the grid. Widen it, or add points.")
        if (left := len(self.places) // (len(layers) or 1)) < 2:
            raise InputError(
                f"The obstacles leave {left} of the grid's {np.prod(shape)} points, and a grid "
                "needs two. Narrow them, or add points."
            )

    @property
    def arguments(self) -> dict[str, Any]:
        """Plain values from which the constructor builds this grid again. The names that only
        figures use are left out, since they do not make it another grid."""
        given: dict[str, Any] = {"points": self.shape, "low": self.low, "high": self.high}
        given |= {"periodic": self.periodic, "obstacles": self.obstacles, "layers": self.layers}
        return {name: np.array(values).tolist() for name, values in given.items()}

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance h between two points, along each axis."""
        axes = zip(self.shape, self.low, self.high, self.periodic, strict=True)
        return tuple((end - start) / (count - 1 + ring) for count, start, end, ring in axes)

    @property
    def axes(self) -> list[np.ndarray]:
        """The coordinates along each axis."""
        each = zip(self.shape, self.low, self.spacing, strict=True)
        return [start + h * np.arange(count) for count, start, h in each]

    @cached_property
    def places(self) -> np.ndarray:
        """The number (d,) of each state among all points of all layers, with those of obstacles."""
        is_free = ~_within(self._points, _ends(self.obstacles, len(self.shape)))
        return np.flatnonzero(np.tile(is_free, len(self.layers) or 1))

    @property
    def coordinates(self) -> np.ndarray:
        """Those of the states, (axes, d)."""
        return self._points[:, self.places % np.prod(self.shape)]

    @cached_property
    def states(self) -> list[str]:
        """Each is named by the number of its point, after the name of its layer."""
        layers, points = np.divmod(self.places, np.prod(self.shape))
        names = [f"{name} " for name in self.layers] or [""]
        return [f"{names[layer]}{point}" for layer, point in zip(layers, points, strict=True)]

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        """Those forward along each axis, and then those backward."""
        states, layout = self.states, _layout(self, torch.device("cpu"))
        ends = (layout.open % len(states)).tolist(), layout.neighbours[layout.open].tolist()
        return [(states[source], states[target]) for source, target in zip(*ends, strict=True)]

    def x(self, like: Tensor, axis: int = 0) -> Tensor:
        """The states' coordinate along an axis, as (d, 1, 1) on the device of `like`."""
        require_count("axis", axis, 0, len(self.shape) - 1)
        return _layout(self, like.device).coordinates[axis].clone()

    def within(self, regions: Sequence[Region]) -> np.ndarray:
        """Whether each state lies in one of these regions, (d,)."""
        return _within(self.coordinates, _ends(regions, len(self.shape)))

    def density(self, mu: Tensor) -> Tensor:
        """The mass for each unit of length or area."""
        return mu / float(np.prod(self.spacing))

    def slopes(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The forward and the backward difference quotient of u. Towards a wall it is zero."""
        forward, backward = self._slopes_outwards(u).chunk(2)
        return forward, -backward

    def best_velocity(self, u: Tensor) -> Tensor:
        """The best control under the cost |v|^2 / 2, which is minus the upwind slope of u. It has
        two velocities, a forward and a backward one, since on a ridge of u both ways pay."""
        forward, backward = positive_part(-self._slopes_outwards(u)).chunk(2)
        return torch.cat([forward, -backward])

    def rates(self, velocity: Tensor, diffusion: float | Tensor = 0.0) -> Tensor:
        """The rate of each of `jumps`. Several velocities may be stacked, and their rates add up.
        `diffusion` is nu, which is half the variance for each unit of time, and may differ by
        state."""
        layout, d = _layout(self, velocity.device), len(self.places)
        if velocity.ndim != 3 or len(velocity) % (len(self.shape) * d):
            raise InputError(
                f"A velocity on this grid is ({len(self.shape) * d}, games, times), and not "
                f"{tuple(velocity.shape)}. Set controls to that many, or a multiple."
            )
        parts = velocity.unflatten(0, (-1, len(self.shape) * d))
        speeds = torch.cat([positive_part(parts).sum(0), positive_part(-parts).sum(0)])
        inverse = layout.inverse_spacing
        rates = (speeds.unflatten(0, (-1, d)) * inverse + diffusion * inverse**2).flatten(0, 1)
        return rates if len(layout.open) == len(rates) else rates.index_select(0, layout.open)

    def sum_by_state(self, values: Tensor) -> Tensor:
        """Values in the shape of one or more velocities, added up for each state."""
        return values.unflatten(0, (-1, len(self.places))).sum(0)

    def unfolded(self, values: np.ndarray) -> np.ndarray:
        """Values (..., d) as (..., layers, *shape), with NaN in the obstacles."""
        shape = len(self.layers) or 1, *self.shape
        whole = np.full((*values.shape[:-1], np.prod(shape)), np.nan)
        whole[..., self.places] = values
        return whole.reshape(*values.shape[:-1], *shape)

    @property
    def _points(self) -> np.ndarray:
        """The coordinates (axes, points) of one layer, with those in obstacles."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij")).reshape(len(self.shape), -1)

    def _slopes_outwards(self, u: Tensor) -> Tensor:
        layout = _layout(self, u.device)
        there = u.index_select(0, layout.neighbours).unflatten(0, (-1, len(u)))
        return ((there - u) * layout.inverse_spacing).flatten(0, 1)


def grid_of(game: Any) -> Grid | None:
    """The game's `grid`, if that is a `Grid` of all its states."""
    grid = getattr(game, "grid", None)
    return grid if isinstance(grid, Grid) and len(grid.places) == len(game.states) else None


class _Layout(NamedTuple):
    neighbours: Tensor
    """For each direction and state, the next state, or the state itself at a wall."""
    open: Tensor
    """The positions among those that have no wall."""
    inverse_spacing: Tensor
    """(directions, 1, 1, 1)"""
    coordinates: Tensor


@lru_cache(maxsize=8)
def _layout(grid: Grid, device: torch.device) -> _Layout:
    """It is shared by equal grids, since each part of a batch builds its game's grid anew."""
    own, neighbours = np.arange(len(grid.places)), []
    numbers = grid.unfolded(own)
    for step in (1, -1):
        for axis, is_ring in enumerate(grid.periodic, 1):
            beside = np.roll(numbers, -step, axis)
            if not is_ring:
                np.moveaxis(beside, axis, 0)[-1 if step == 1 else 0] = np.nan
            found = beside.ravel()[grid.places]
            neighbours.append(np.where(np.isnan(found), own, found).astype(np.int64))
    inverse = 1 / np.tile(grid.spacing, 2).reshape(-1, 1, 1, 1)
    arrays = np.ravel(neighbours), np.flatnonzero(neighbours != own), inverse
    with torch.inference_mode(False):  # They are kept, so autograd may meet them later.
        coordinates = grid.coordinates[..., None, None]
        return _Layout(*(torch.tensor(x, device=device) for x in (*arrays, coordinates)))


def _for_each_axis(name: str, value: Any, axes: int) -> tuple[Any, ...]:
    values = tuple(value) if isinstance(value, Sequence) else (value,) * axes
    if len(values) != axes:
        raise InputError(f"{name} needs one value, or one for each of the grid's {axes} axes.")
    return tuple(float(x) if isinstance(x, Tensor) else x for x in values)


def _axis_names(given: Any, axes: int) -> tuple[str, ...]:
    names = ("x", "y")[:axes] if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, Sequence) or [isinstance(x, str) for x in names] != [True] * axes:
        raise InputError(f"axis_names needs {axes} name(s), one for each axis, not {given!r}.")
    return tuple(names)


def _ends(regions: Sequence[Region], axes: int) -> np.ndarray:
    """(regions, axes, 2)"""
    try:
        ends = np.array(regions, dtype=float).reshape(len(regions), axes, 2)
        if (ends[..., 0] <= ends[..., 1]).all():
            return ends
    except (TypeError, ValueError):
        pass
    example = "[[0.4, 0.6]]" if axes == 1 else "[[[0.4, 0.6], [0, 0.7]]]"
    raise InputError(f"Regions are listed by their low and high ends, as in {example}: {regions}.")


def _within(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    low, high = ends[..., :1] - _ROUNDING, ends[..., 1:] + _ROUNDING
    return np.asarray(((points >= low) & (points <= high)).all(1).any(0))
