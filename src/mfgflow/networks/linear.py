"""The closed-form fits: least squares, principal directions, and Chebyshev series in time."""

import math
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from mfgflow.resources import running_sum


def with_one(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (0, 1), value=1)


def least_squares(features: Tensor, targets: Tensor) -> Tensor:
    """The smallest W with features @ W nearest to targets; leading axes all count as rows.

    eta sums to one, so the features are rank-deficient. The pseudo-inverse copes with that on
    every device, which `lstsq`'s default drivers do not.
    """
    return torch.linalg.pinv(features.flatten(0, -2), rtol=1e-10) @ targets.flatten(0, -2)


def principal(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal directions (count, columns) and the mean square of `rows` along each."""
    rows = rows.flatten(0, -2)
    reduced = torch.linalg.qr(rows, mode="r").R if len(rows) > rows.shape[1] else rows
    _, values, directions = torch.linalg.svd(reduced, full_matrices=False)
    return directions, values**2 / len(rows)


def enough(energies: Tensor, allowed: float | Tensor, most: int) -> int:
    """How many leading directions leave no more than `allowed` energy behind."""
    left = running_sum(energies.flip(0), 0).flip(0)
    return max(1, min(most, int((left > allowed).sum())))


def chebyshev_points(count: int) -> Tensor:
    """Points of [0, 1] that cluster towards both ends, as the boundary layers need."""
    return (1 - torch.linspace(0, math.pi, count, dtype=torch.float64).cos()) / 2


def chebyshev(share: Tensor, count: int) -> Tensor:
    """Chebyshev polynomials (..., count) on [0, 1].

    By doubling, since cos(k arccos x) has no derivative at the ends.
    """
    rows = torch.stack([torch.ones_like(share), 2 * share - 1], -1)
    while rows.shape[-1] < count:
        rows = torch.cat([rows, 2 * rows[..., -1:] * rows[..., 1:] - rows[..., :-1].flip(-1)], -1)
    return rows[..., :count]


def piecewise_points(edges: list[float], count: int) -> Tensor:
    """About `count` times, which are Chebyshev points between each two edges."""
    shares = chebyshev_points(_degree(edges, count) + 1)[1:]
    pieces = [left + (right - left) * shares for left, right in pairwise(edges)]
    return torch.cat([shares.new_full((1,), edges[0]), *pieces])


def piecewise_shares(t: Tensor, edges: list[float]) -> Iterator[tuple[Tensor, Tensor]]:
    """For each piece, the share of it that has passed at t, and whether t lies in it. A time on an
    edge has its slope in one piece alone, which is the later one if there are two."""
    for left, right in pairwise(edges):
        inside = ((t >= left) | (left == edges[0])) & ((t < right) | (right == edges[-1]))
        share = (t - left) / (right - left)
        yield torch.where(inside, share, share.detach().clamp(0, 1)), inside


def piecewise_chebyshev(t: Tensor, edges: list[float], count: int) -> Tensor:
    """As many continuous functions (..., functions) as there are `piecewise_points`: a constant,
    and for each piece its polynomials, which are constant outside it."""
    if len(edges) == 2:
        return chebyshev(t / edges[1], count)
    shares = (share for share, _ in piecewise_shares(t, edges))
    first, *others = (chebyshev(share, _degree(edges, count) + 1) for share in shares)
    return torch.cat([first, *(rows[..., 1:] for rows in others)], -1)


def _degree(edges: list[float], count: int) -> int:
    return max(2, (count - 1) // (len(edges) - 1))
