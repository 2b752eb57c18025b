"""What a game computes, condensed so that it can be stored and compared.

An equilibrium depends on a game only through the slope of u, the drift of mu and the terminal cost.
Those are read at two sets of points, wherever the code and the data behind them may live:

- points all over the family's box, with its faces and corners, all times, and u on several scales;
- points that solved games visited, which are stored with the fingerprint.

Each array of readings is condensed into sums with random weights. The points and the weights come
from NumPy's `RandomState`, whose numbers are frozen for all versions, and the sums are compared
with a tolerance. So an unchanged game agrees with its fingerprint on any machine and any torch.
Stored fingerprints rely on every number below, and a change to one needs a new format.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from mfgflow.games.populations import with_shares
from mfgflow.model.breaks import declared_breaks
from mfgflow.model.family import Family
from mfgflow.model.problem import Function, Problem
from mfgflow.resources import IN_CACHE
from mfgflow.solver.equations import equations_of

_TOLERANCE = 2e-6
"""This allows for a game that works something out in float32, which machines round differently."""
_SUMS = 128
_NUMBERS, _POINTS = 2**18, (64, 2**15)
"""The box gets so many entries of mu, in at least and at most so many points."""
_SCALES = (0.01, 0.1, 1.0, 10.0)
_POWERS = (1, 1, 3, 12)
"""Masses are exponential draws to one of these powers. The last puts mu near a corner."""
_AT_AN_END = 0.15
"""This is the chance that a parameter lies at its low end, and again that for its high end."""
_SMALL_MASS = 1e-3
"""The drift is read relative to a mass above this, since a tiny inflow can start an outbreak."""
_TIMES_EACH, _BLOCK_NUMBERS, _KEPT_NUMBERS = 16, 2**17, 2**12
"""Solved games are sampled at so many times. A block of the cache keeps so many numbers of those
points, and an operator or a run so many."""
_FEWEST_KEPT = 4
_WATCHED_NUMBERS = 2**11


class Fingerprint(TypedDict):
    box: list[float]
    """The sums of the readings all over the box."""
    visited: list[list[float]]
    """A row for each visited point: kappa, the varied constants, t, u and mu."""
    along: list[float]
    """The sums of the readings at those points."""


def take(family: Family, visited: list[Tensor]) -> Fingerprint:
    """The fingerprint for an operator or a run, with a few of the points that were visited."""
    kept = _thinned(torch.cat(visited), _KEPT_NUMBERS).tolist() if visited else []
    rows = [[float(f"{x:.6g}") for x in row] for row in kept]
    along = read_along(family, torch.tensor(rows, dtype=torch.float64))
    return {"box": read_box(family).tolist(), "visited": rows, "along": along.tolist()}


def fits(fingerprint: Mapping[str, Any], family: Family, box: Tensor | None = None) -> bool:
    """Whether the family computes what it did. `box` may be its `read_box`, if that is at hand."""
    if not agree(fingerprint["box"], read_box(family) if box is None else box):
        return False
    visited = torch.as_tensor(fingerprint["visited"], dtype=torch.float64)
    return agree(fingerprint["along"], read_along(family, visited))


def visited_points(problem: Problem, u: Function, mu: Function) -> Tensor:
    """Points (games, times, row) on solutions, for each game at times of its own."""
    shares = np.random.RandomState(0).random_sample((len(problem), _TIMES_EACH))
    t = problem.horizon * problem.eta.new_tensor(shares)
    inputs = torch.column_stack([problem.kappa, *problem.constants.values()]).T
    rows = torch.cat([inputs[..., None].expand(-1, *t.shape), t[None], u(t), mu(t).clamp_min(0)])
    return rows.float().permute(1, 2, 0)


def for_a_block(points: Tensor) -> Tensor:
    """The rows that a block of the cache keeps of its games' `visited_points`."""
    return _thinned(points.flatten(0, 1), _BLOCK_NUMBERS).cpu()


class Watch:
    """A look at a few points, which is quick enough to come before every use of a game. It tells
    whether the game has been edited in this very process, as in a notebook."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self._rows = _box_points(family, max(_FEWEST_KEPT, _WATCHED_NUMBERS // family.domain.d))
        self._seen = _readings(family, self._rows)

    def sees_an_edit(self) -> bool:
        now = _readings(self.family, self._rows)
        return not torch.allclose(now, self._seen, _TOLERANCE, _TOLERANCE, equal_nan=True)


def read_box(family: Family) -> Tensor:
    count = min(max(_NUMBERS // family.domain.d, _POINTS[0]), _POINTS[1])
    return _read(family, _box_points(family, count))


def read_along(family: Family, visited: Tensor) -> Tensor:
    if not len(visited):
        return visited.new_zeros(0, dtype=torch.float64)
    # Players are often exactly indifferent, and rounding must not decide what they do there.
    rows, d = visited.double().clone(), family.domain.d
    nudges = np.random.RandomState(0).standard_normal((len(rows), d))
    rows[:, -2 * d : -d] += 1e-6 * torch.from_numpy(nudges)
    return _read(family, rows)


def condensed(values: Tensor, sums: int = _SUMS) -> Tensor:
    """Weighted sums of neighbouring values, scaled so that independent errors keep their size.

    The inverse hyperbolic sine comes first, so that no large value hides a change in a small one.
    """
    values = values.detach().double().cpu().flatten().asinh().nan_to_num(0, 0, 0)
    each = -(-len(values) // sums)
    padded = torch.nn.functional.pad(values, (0, sums * each - len(values))).view(sums, each)
    weights = np.random.RandomState(1).uniform(-0.5, 0.5, padded.shape)
    return (padded * torch.from_numpy(weights + np.sign(weights) / 2)).sum(1) / max(each, 1) ** 0.5


def agree(first: Any, second: Any, tolerance: float = _TOLERANCE) -> bool:
    """Whether two lists or tensors of sums are the same. None stands for a sum that could not be
    taken, and agrees with any."""
    # Within a transform of torch.func, an older torch has no `tolist`.
    first, second = ([*map(float, x)] if isinstance(x, Tensor) else x for x in (first, second))
    return len(first) == len(second) and all(
        x is None or y is None or abs(x - y) <= tolerance
        for x, y in zip(first, second, strict=True)
    )


def _box_points(family: Family, count: int) -> Tensor:
    domain, random = family.domain, np.random.RandomState(0)
    low, high = (end[domain.d :] for end in domain.box())
    shares = (random.random_sample((count, len(low))) - _AT_AN_END) / (1 - 2 * _AT_AN_END)
    inputs = low + (high - low) * torch.from_numpy(shares.clip(0, 1))
    u = random.standard_normal((count, domain.d)) * random.choice(_SCALES, (count, 1))
    mu = random.standard_exponential((count, domain.d)) ** random.choice(_POWERS, (count, 1))
    t = _times(family, inputs, torch.from_numpy(random.random_sample((count, 1))))
    populations = with_shares(
        family.model.plain, torch.from_numpy(mu / mu.sum(1, keepdims=True)).T
    ).T
    return torch.cat([inputs, t, torch.from_numpy(u), populations], 1)


def _problem(family: Family, inputs: Tensor) -> Problem:
    """A game for each row of kappa and constants. Its eta is not read."""
    return family.problem(torch.nn.functional.pad(inputs, (family.domain.d, 0)))


def _times(family: Family, inputs: Tensor, shares: Tensor) -> Tensor:
    """Three in four times are uniform. The others give each interval between two declared breaks
    the same chance, however short it is."""
    T, game = family.domain.T, _problem(family, inputs).model.game
    breaks = declared_breaks(game, inputs.device) if family.model.methods.timed else inputs[:, :0]
    ends = shares.new_tensor([[0, T]])
    edges = torch.cat([x.detach().expand(len(inputs), -1) for x in (ends, breaks)], 1).sort().values
    place = shares * (edges.shape[1] - 1)
    by_interval = edges.gather(1, place.long()).lerp(
        edges.gather(1, place.long() + 1), place.frac()
    )
    return torch.where(torch.arange(len(inputs))[:, None] % 4 == 0, by_interval, T * shares)


def _read(family: Family, rows: Tensor) -> Tensor:
    return torch.cat([condensed(values) for values in _readings(family, rows)])


@torch.no_grad()
def _readings(family: Family, rows: Tensor) -> Tensor:
    """The slope of u, the relative drift and the terminal cost, (3, d, points, 1)."""
    d, readings = family.domain.d, []
    for part in rows.split(max(1, IN_CACHE // family.model.breadth)):
        inputs, t, *arrays = part.split([part.shape[1] - 2 * d - 1, 1, d, d], 1)
        problem, (u, mu) = _problem(family, inputs), (y.T.contiguous()[..., None] for y in arrays)
        equations = equations_of(problem, t)
        slope = equations.value_slope(u, mu)
        growth = equations.flow_slope(u, mu) / (mu + _SMALL_MASS)
        readings.append(torch.stack([slope, growth, problem.terminal(mu).expand_as(u)]))
    return torch.cat(readings, 2)


def _thinned(rows: Tensor, numbers: int) -> Tensor:
    """Evenly spaced rows that hold about so many numbers."""
    count = min(len(rows), max(_FEWEST_KEPT, numbers // rows.shape[1]))
    return rows[torch.linspace(0, len(rows) - 1, count, device=rows.device).long()]
