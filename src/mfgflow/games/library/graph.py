"""Movement with congestion along the edges of a graph."""

import os
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfgflow.console import log
from mfgflow.errors import (
    InputError,
    require_choice,
    require_count,
    require_number,
    suggest,
    warn,
)
from mfgflow.formats.graphs.files import read_graph
from mfgflow.formats.graphs.given import as_edges, checked_edges
from mfgflow.formats.graphs.positions import checked_positions, read_positions
from mfgflow.formats.graphs.sheet import Layout
from mfgflow.games.base import MAX_STATES, Constant, Game, jumps_of
from mfgflow.games.constants import ONLY_DRAWN, OPTIONAL
from mfgflow.games.library.shared import names_of_jumps

_STILL, _RUSHED = 0.1, 1e4
"""The jumps within T, along a typical edge and along the fastest, at which a unit looks wrong."""


class _Checked(list[list[Any]]):
    """The edges of a game that was built before. A game that is built from them repeats no note."""


@dataclass(kw_only=True)
class Graph(Game):
    """Pick a rate a in [min_rate, max_rate] for each edge; pay b (a - base_rate)^2 and congestion.

    States are the nodes: by value if all names are whole numbers, else as they first appear.

    Args:
        edges: Pairs of nodes or triples with a weight, a DataFrame of them, or a networkx graph.
        directed: Whether each edge is one-way; by default as a networkx graph says, or else not.
        weights: `rate` multiplies an edge's three rates by its weight, `length` divides them,
            `count` takes the number of an edge's rows for its `rate`, and `ignore` drops the
            weights.
        weight_column: The attribute or column that holds them, if there are several.
        nodes: All nodes, if some have no edge or their order is another.
        weight_scale: The unit of the weights, by which each is divided. "auto" is their median.
        min_length: Shorter edges get this length, before it is scaled. A length of 0 needs that.
        positions: Where figures draw the nodes: a file, a mapping from nodes to (x, y), or an array
            (nodes, 2). By default they are the coordinates that come with the edges, if any do.
        title: What figures call the graph; by default the name of its file.
    """

    edges: Any
    directed: bool | None = None
    weights: str | None = field(default=None, metadata=OPTIONAL)
    weight_column: str | None = field(default=None, metadata=OPTIONAL)
    nodes: Sequence[str] | None = field(default=None, metadata=OPTIONAL)
    weight_scale: float | str | None = field(default=None, metadata=OPTIONAL)
    min_length: float | None = field(default=None, metadata=OPTIONAL)
    positions: Any = field(default=None, metadata=ONLY_DRAWN, repr=False)
    title: str | None = field(default=None, metadata=ONLY_DRAWN)
    b: Constant = 1.0
    congestion: Constant = 1.0
    base_rate: Constant = 1.0
    min_rate: Constant = 0.0
    max_rate: Constant = 3.0

    continuous_control = on_graph = True
    control_names = property(names_of_jumps)

    def validate(self) -> None:
        require_number("b", self.b, above=0)
        require_number("min_rate", self.min_rate, at_least=0)
        require_number("max_rate", self.max_rate, above=float(self.min_rate))
        is_new, graph = not isinstance(self.edges, _Checked), as_edges(self.edges)
        edges, self.nodes, self.directed, self.weights = checked_edges(
            graph, self.nodes, self.directed, self.weights, self.weight_column, self.min_length
        )
        self.edges = _Checked(edges)
        self.weight_column = self.min_length = None  # The edges hold the chosen weights now.
        self._factors_by_device: dict[torch.device, Tensor] = {}
        if self.weight_scale is not None:
            self.weight_scale = self._checked_scale()
        if is_new and self.weights is not None:
            self._note_scale()
        if (positions := graph.positions if self.positions is None else self.positions) is not None:
            self.positions = checked_positions(positions, self.states)
        self.title = self.title or graph.file_name

    def _checked_scale(self) -> float:
        if self.weights is None:
            raise InputError("weight_scale needs weights. Set weights too, or leave it out.")
        if self.weight_scale == "auto":
            return statistics.median([weight for *_, weight in self.edges if weight] or [1])
        require_number("weight_scale, unless it is auto,", self.weight_scale, above=0)
        return float(self.weight_scale or 1)

    def _note_scale(self) -> None:
        jumps = [float(self.max_rate) * self.T * factor for factor in self._edge_factors if factor]
        remedy = "Set model.weight_scale to a typical weight or to auto, or change model.T."
        if jumps and (typical := statistics.median(jumps)) < _STILL:
            warn(
                f"Nearly nobody can move: a typical edge allows {typical:.1g} jumps within T. "
                + remedy
            )
        elif jumps and (most := max(jumps)) > _RUSHED and self.weight_scale is None:
            warn(
                f"The fastest edge allows {most:.1g} jumps within T, so the population spreads "
                f"at once. {remedy}"
            )

    @property
    def _edge_factors(self) -> list[float]:
        power, unit = 1 if self.weights == "rate" else -1, float(self.weight_scale or 1)
        return [(weight / unit) ** power for *_, weight in self.edges]

    @cached_property
    def states(self) -> list[str]:
        nodes = list(self.nodes or dict.fromkeys(node for edge in self.edges for node in edge[:2]))
        return sorted(nodes, key=int) if all(node.isdecimal() for node in nodes) else nodes

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        forward = [(edge[0], edge[1]) for edge in self.edges]
        backward = [] if self.directed else [(target, source) for source, target in forward]
        return list(dict.fromkeys(forward + backward))

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        factor = self._factors(u)
        free = self.base_rate * factor - jumps_of(self).gains(u) / (2 * self.b)
        return free.clamp_min(self.min_rate * factor).clamp_max(self.max_rate * factor)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return control

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        effort = (control - self.base_rate * self._factors(mu)) ** 2
        return self.b * jumps_of(self).sum_by_source(effort) + self.congestion * mu

    def _factors(self, like: Tensor) -> Constant:
        """On the rates of each jump: (jumps, 1, 1)."""
        if self.weights is None:
            return 1.0
        known = self._factors_by_device
        if like.device not in known:
            factors = self._edge_factors * (1 if self.directed else 2)
            with torch.inference_mode(False):
                on_cpu = torch.tensor(factors, dtype=like.dtype, device="cpu")
                known[like.device] = on_cpu.to(like.device)
        return known[like.device][:, None, None]


def show_graph(game: Game) -> None:
    """A command says what it has read."""
    if isinstance(game, Graph):
        edges = len(game.jumps) // (1 if game.directed else 2)
        kind = "directed" if game.directed else "undirected"
        weights = f"weighted by {game.weights}" if game.weights else "unweighted"
        weights += f" in units of {game.weight_scale:g}" if game.weight_scale else ""
        log.info(
            "The graph has %d nodes and %d edges, %s and %s.",
            len(game.states),
            edges,
            kind,
            weights,
        )


def build_graph(
    layout: str | None = None,
    nodes: int | None = None,
    rows: int | None = None,
    columns: int | None = None,
    edges: str | None = None,
    *,
    encoding: str | None = None,
    header: bool | None = None,
    format: str | None = None,
    node_columns: Sequence[str | int] | None = None,
    **constants: Any,
) -> Graph:
    """The game on a ring, on a grid, or on the graph in a file.

    Args:
        layout: `ring` or `grid`; by default a grid if it has a size, and else a ring.
        nodes: Those of the ring, 8 by default.
        rows: Those of the grid, 3 by default.
        columns: Likewise.
        edges: A graph file, which takes the place of the layout.
        encoding: That of the file, if it is neither Unicode nor Windows-1252.
        header: Whether the file's first row is a header; needed only where that is unclear.
        format: Whether a table holds `edges` or a `matrix`; likewise.
        node_columns: The names or numbers (from 1) of the columns with an edge's ends.
        **constants: Any other field of `Graph`.
    """
    known = [field.name for field in fields(Graph)]
    for name in constants.keys() - known:
        raise InputError(f"there is no setting '{name}'. {suggest(name, known)}")
    if layout is None and nodes is not None and (rows, columns) != (None, None) and edges is None:
        raise InputError("nodes is the size of a ring, and rows and columns of a grid. Give one.")
    layout = layout or ("ring" if (rows, columns) == (None, None) else "grid")
    require_choice("layout", layout, ("ring", "grid"))
    nodes, rows, columns = (y if x is None else x for x, y in ((nodes, 8), (rows, 3), (columns, 3)))
    table, in_file = Layout(header, format, node_columns), edges is not None
    idle = {
        "nodes": nodes != 8 and (in_file or layout == "grid"),
        "rows or columns": (rows, columns) != (3, 3) and (in_file or layout == "ring"),
        "The size of the grid": layout == "grid" and (rows, columns) == (3, 3) and in_file,
        "A setting of a file": (encoding, table) != (None, Layout()) and not in_file,
    }
    for name in (name for name, is_idle in idle.items() if is_idle):
        warn(f"{name} has no effect, since the graph is {edges if in_file else f'a {layout}'}.")
    if edges is not None:
        is_path = isinstance(edges, str | int | os.PathLike)
        graph = read_graph(str(edges), encoding, table) if is_path else as_edges(edges)
        if encoding and isinstance(file := constants.get("positions"), str | os.PathLike):
            named = graph.nodes or [node for pair in graph.pairs for node in pair]
            constants["positions"] = read_positions(str(file), named, encoding)
        return Graph(edges=graph, **constants)
    if layout == "ring":
        require_count("nodes", nodes, 2, MAX_STATES)
        pairs = [(x, (x + 1) % nodes) for x in range(nodes)]
    else:
        require_count("rows", rows)
        require_count("columns", columns)
        require_count("rows * columns", rows * columns, 2, MAX_STATES)
        pairs = [(x, x + 1) for x in range(rows * columns) if (x + 1) % columns]
        pairs += [(x, x + columns) for x in range((rows - 1) * columns)]
    return Graph(edges=[(str(x + 1), str(y + 1)) for x, y in pairs], **constants)
