"""Movement with congestion along the edges of a graph."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from torch import Tensor

from mfgflow.errors import (
    InputError,
    require_choice,
    require_count,
    require_flag,
    require_number,
    suggest,
)
from mfgflow.formats.edge_list import read_edges
from mfgflow.games import dynamics
from mfgflow.games.base import MAX_STATES, Constant, Game


@dataclass(kw_only=True)
class Graph(Game):
    """Pick a rate a in [min_rate, max_rate] for each edge; pay b (a - base_rate)^2 and congestion.

    States are the nodes: by value if all names are whole numbers, else as they first appear.
    """

    edges: Sequence[Sequence[str]]
    directed: bool = False
    b: Constant = 1.0
    congestion: Constant = 1.0
    base_rate: Constant = 1.0
    min_rate: Constant = 0.0
    max_rate: Constant = 3.0

    continuous_control = on_graph = True

    def validate(self) -> None:
        require_flag("directed", self.directed)
        require_number("b", self.b, above=0)
        require_number("min_rate", self.min_rate, at_least=0)
        require_number("max_rate", self.max_rate, above=float(self.min_rate))
        for edge in self.edges:
            if len(edge) != 2 or edge[0] == edge[1]:
                raise InputError(f"The edge {list(edge)} must join two different nodes.")
        self.edges = [[str(source), str(target)] for source, target in self.edges]

    @cached_property
    def states(self) -> list[str]:
        nodes = list(dict.fromkeys(node for edge in self.edges for node in edge))
        return sorted(nodes, key=int) if all(node.isdecimal() for node in nodes) else nodes

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        forward = [(source, target) for source, target in self.edges]
        backward = [] if self.directed else [(target, source) for source, target in forward]
        return list(dict.fromkeys(forward + backward))

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        free = self.base_rate - dynamics.gains(self, u) / (2 * self.b)
        return free.clamp_min(self.min_rate).clamp_max(self.max_rate)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return control

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return (
            self.b * dynamics.sum_by_source(self, (control - self.base_rate) ** 2)
            + self.congestion * mu
        )


def build_graph(
    layout: str = "ring",
    nodes: int = 8,
    rows: int = 3,
    columns: int = 3,
    edges: str | None = None,
    **constants: Any,
) -> Graph:
    """The game on the edge-list file `edges`, or else on a ring of `nodes` or on a grid."""
    known = [field.name for field in fields(Graph)]
    for name in constants.keys() - known:
        raise InputError(f"there is no setting '{name}'. {suggest(name, known)}")
    require_choice("layout", layout, ("ring", "grid"))
    if edges is not None:
        return Graph(edges=read_edges(str(edges)), **constants)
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
