"""The elements of a horizon, for each game of a batch.

A function lives on a mesh as its values at each element's Gauss nodes, (rows, games, nodes). It may
jump at an edge. Each element takes its inflow from the one before it, in the function's own
direction of time, and the first takes the `start`, (rows, games, 1).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.resources import running_sum
from mfgflow.solver.time.elements import NODES, Direction, Element, element, polynomials
from mfgflow.solver.time.paths import Paths


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Tensor
    """(1 or games, elements + 1). A game with fewer elements is padded with empty ones at T."""
    nodes: int = NODES
    """The Gauss nodes of each element."""

    @cached_property
    def element(self) -> Element:
        return element(self.edges.device, self.nodes)

    @cached_property
    def lengths(self) -> Tensor:
        return self.edges.diff()

    @cached_property
    def t(self) -> Tensor:
        """The times of the nodes, (1 or games, nodes)."""
        return self.times_at(self.element.nodes)

    def times_at(self, x: Tensor) -> Tensor:
        """The times of the points x of [-1, 1] in each element, side by side."""
        starts = self.edges[:, :-1, None]
        return torch.addcmul(starts, self.lengths[..., None], (x + 1) / 2).flatten(1)

    def direction(self, backward: bool) -> Direction:
        return self.element.backward if backward else self.element.forward

    def by_element(self, y: Tensor) -> Tensor:
        """A view of (..., nodes) as (..., elements, nodes of one)."""
        return y.unflatten(-1, (-1, self.nodes))

    def final(self, y: Tensor) -> Tensor:
        """The value (..., 1) at T of a function that runs forward."""
        return (y[..., -self.nodes :] @ self.element.forward.at_outflow)[..., None]

    def integral(self, y: Tensor) -> Tensor:
        """Over the whole horizon, of (..., games, nodes)."""
        return (self.by_element(y) @ self.element.weights * self.lengths).sum(-1)

    def integral_to_end(self, y: Tensor) -> Tensor:
        """From each node to T, of (games, nodes)."""
        scaled = self.by_element(y) * self.lengths[..., None]
        whole = scaled @ self.element.weights
        later = whole.sum(-1, keepdim=True) - running_sum(whole, -1)
        return (scaled @ self.element.to_end + later[..., None]).flatten(1)

    def defect(self, y: Tensor, start: Tensor, slope: Tensor, backward: bool) -> Tensor:
        """What y leaves of the Galerkin equations for this slope, in the shape of y."""
        change = self.lengths[..., None] * self.by_element(slope)
        return self.direction(backward).defect(self.by_element(y), start, change).flatten(-2)

    def jumps(self, y: Tensor, start: Tensor, backward: bool) -> Tensor:
        """By how much each element misses its inflow, (rows, games, elements)."""
        direction, y = self.direction(backward), self.by_element(y)
        return direction.inflows(y, start) - y @ direction.at_inflow

    def through(self, y: Tensor) -> Paths:
        """The polynomials through the values, with their jumps. Paths of all orders have as many
        terms, so that they can be put together."""
        to_legendre = torch.nn.functional.pad(self.element.to_legendre, (0, NODES + 1 - self.nodes))
        return Paths(self.edges, self.by_element(y) @ to_legendre)

    def reconstructed(self, y: Tensor, jumps: Tensor, backward: bool) -> Paths:
        """Continuous paths of one more degree, in which a Radau polynomial closes each jump."""
        paths, correction = self.through(y), self.direction(backward).correction
        paths.values[..., : self.nodes + 1].addcmul_(jumps[..., None], correction)
        return paths

    def split(self, pieces: Tensor | int) -> "Mesh":
        """The mesh of one game, with each element cut into so many equal ones."""
        edges = self.edges[0]
        pieces = torch.as_tensor(pieces).expand(len(edges) - 1)
        parent = torch.repeat_interleave(pieces)
        place = torch.arange(len(parent)) - (pieces.cumsum(0) - pieces)[parent]
        starts = edges[parent] + edges.diff()[parent] * place / pieces[parent]
        return replace(self, edges=torch.cat([starts, edges[-1:]])[None])

    def divided(self, pieces: int) -> "Mesh":
        """Every element of every game, cut into so many equal ones."""
        x = torch.linspace(-1, 1, pieces + 1, dtype=self.edges.dtype, device=self.edges.device)
        return replace(self, edges=torch.cat([self.times_at(x[:-1]), self.edges[:, -1:]], 1))

    def transfer(self, y: Tensor, finer: "Mesh") -> Tensor:
        """The values on a mesh that has all these edges and more. Only the cut elements change."""
        count, games = y.shape[:2]
        edges, new = (x.edges.expand(games, -1).contiguous() for x in (self, finer))
        middle = (new[:, 1:] + new[:, :-1]) / 2
        parent = torch.searchsorted(edges[:, 1:-1].contiguous(), middle)
        places = parent + (edges.shape[1] - 1) * torch.arange(games, device=y.device)[:, None]
        moved = y.reshape(count, -1, self.nodes).index_select(1, places.flatten())
        left, right = (edges.gather(1, parent + end).flatten() for end in (0, 1))
        lengths = new.diff().flatten()
        cut = torch.nonzero(lengths < right - left)[:, 0]
        t = middle.flatten()[cut, None] + lengths[cut, None] / 2 * self.element.nodes
        x = 2 * (t - left[cut, None]) / (right - left)[cut, None] - 1
        series = moved.index_select(1, cut).transpose(0, 1) @ self.element.to_legendre
        values = series @ polynomials(x, self.nodes).mT
        return moved.index_copy_(1, cut, values.transpose(0, 1)).view(count, games, -1)
