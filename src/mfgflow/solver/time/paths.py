"""Functions of time, one for each game of a batch, that answer anywhere in [0, T]."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.derivatives import at_least
from mfgflow.resources import AT_ONCE
from mfgflow.solver.time.elements import NODES, element, polynomials


@dataclass
class Paths:
    """Piecewise polynomials in time.

    `edges` is (games, elements + 1), or (1, elements + 1) if all games share them; rows are
    padded by repeating T. `values` holds Legendre coefficients (d, games, elements, terms), or
    the values at the edges (d, games, elements + 1) of piecewise linear paths.
    """

    edges: Tensor
    values: Tensor

    @classmethod
    def constant(cls, horizon: float, y: Tensor) -> "Paths":
        """From values (games, d)."""
        return cls(y.new_tensor([[0, horizon]]), y.T[..., None].expand(-1, -1, 2))

    def at_nodes(self) -> Tensor:
        """Values (d, games, nodes) at each element's Gauss nodes."""
        nodes = element(self.edges.device).nodes
        return (self.values @ polynomials(nodes, self.values.shape[-1]).T).flatten(2)

    def to(self, device: torch.device | str) -> "Paths":
        return Paths(self.edges.to(device), self.values.to(device))

    def __getitem__(self, games: slice | Tensor) -> "Paths":
        return Paths(rows(self.edges, games), self.values[:, games])

    def at(self, t: Tensor) -> Tensor:
        """Values (d, games, times) at t, which is (times,) or (games, times)."""
        t = torch.atleast_2d(t.to(self.edges))
        d, games = self.values.shape[:2]
        shared = len(t) == len(self.edges) == 1 and self.values.ndim == 4
        block = games if shared else max(1, AT_ONCE // (t.shape[1] * d * NODES))
        parts = [slice(start, start + block) for start in range(0, games, block)]
        blocks = [self[part]._evaluate(rows(t, part)) for part in parts]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)

    def _evaluate(self, t: Tensor) -> Tensor:
        count = max(len(t), len(self.edges))
        edges, t = self.edges.expand(count, -1), t.expand(count, -1).contiguous()
        index = torch.searchsorted(edges[:, 1:-1].contiguous(), t)
        left, right = edges.gather(1, index), edges.gather(1, index + 1)
        share = (t - left) / (right - left)
        d, games, elements = self.values.shape[:3]
        if self.values.ndim == 3:
            index = index.expand(d, games, -1)
            return self.values.gather(2, index).lerp(self.values.gather(2, index + 1), share)
        terms = self.values.shape[3]
        weights = polynomials(2 * share - 1, terms)
        if count == 1 and elements * t.shape[1] * terms < AT_ONCE:
            columns = index[0, :, None] * terms + torch.arange(terms, device=t.device)
            matrix = t.new_zeros(t.shape[1], elements * terms).scatter_(1, columns, weights[0])
            return self.values.flatten(2) @ matrix.T
        index = index.expand(d, games, -1)
        total = self.values[..., 0].gather(2, index)
        for term in range(1, terms):
            total = total.addcmul(self.values[..., term].gather(2, index), weights[..., term])
        return total


@dataclass
class Pieces:
    """The paths of a batch whose games have meshes of very different sizes, in groups."""

    parts: list[tuple[Tensor, Paths]]
    """The positions of some games in the batch, and their paths."""

    def at(self, t: Tensor) -> Tensor:
        """Values (d, games, times) at t, which is (times,) or (games, times)."""
        if len(self.parts) == 1:
            return self.parts[0][1].at(t)
        t = torch.atleast_2d(t.to(self.parts[0][1].edges))
        values = torch.cat([paths.at(rows(t, games)) for games, paths in self.parts], 1)
        return values.index_select(1, torch.cat([games for games, _ in self.parts]).argsort())


def parts_of(paths: Paths | Pieces) -> list[tuple[Tensor, Paths]]:
    if isinstance(paths, Pieces):
        return paths.parts
    return [(torch.arange(paths.values.shape[1], device=paths.edges.device), paths)]


def selected(paths: Paths | Pieces, games: Tensor) -> Paths | Pieces:
    """Those of the games at these positions, which are in increasing order."""
    masks = ((at, part, torch.isin(at, games)) for at, part in parts_of(paths))
    parts = [(torch.searchsorted(games, at[x]), part[x]) for at, part, x in masks if x.any()]
    return parts[0][1] if len(parts) == 1 else Pieces(parts)


def rows(values: Tensor, games: slice | Tensor) -> Tensor:
    """Select games from an array that has a row for each game, or one row for all."""
    return values if len(values) == 1 else values[games]


def merge(parts: list[tuple[Tensor, Paths]]) -> Paths:
    """Put paths together from (positions of the games, their paths) pairs."""
    if len(parts) == 1:
        return parts[0][1]
    first = parts[0][1]
    if all(len(p.edges) == 1 and torch.equal(p.edges, first.edges) for _, p in parts):
        order = torch.cat([positions for positions, _ in parts]).argsort()
        return Paths(first.edges, torch.cat([p.values for _, p in parts], 1)[:, order])
    games = sum(len(positions) for positions, _ in parts)
    elements = max(paths.values.shape[2] for _, paths in parts)
    edges = first.edges[:1, -1:].repeat(games, elements + 1)
    values = first.values.new_zeros(len(first.values), games, elements, first.values.shape[3])
    for positions, paths in parts:
        edges[positions, : paths.edges.shape[1]] = paths.edges
        used = paths.values.shape[2]
        values[:, positions, :used] = paths.values
        values[:, positions, used:, 0] = paths.values[:, :, -1].sum(-1, keepdim=True)  # y(T)
    return Paths(edges, values)


def as_distribution(mu: Tensor) -> Tensor:
    """Remove the negative masses, of the size of the solver's error, that polynomials leave."""
    mu = at_least(mu, 0)
    return mu / mu.sum(0)
