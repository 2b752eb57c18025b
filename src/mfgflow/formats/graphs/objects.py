"""Graphs that are Python objects: those of networkx, and rows of nodes."""

from typing import Any

from mfgflow.errors import InputError
from mfgflow.formats.graphs.edges import Edges, columns_of
from mfgflow.formats.graphs.positions import positions_of_nodes


def from_networkx(graph: Any) -> Edges:
    records = list(graph.edges(data=True))
    in_degrees = "4326" in str(graph.graph.get("crs"))  # OSMnx has degrees in its x and y.
    return Edges(
        [(str(source), str(target)) for source, target, _ in records],
        columns_of([attributes for *_, attributes in records]),
        [str(node) for node in graph.nodes],
        graph.is_directed(),
        positions=positions_of_nodes(graph.nodes(data=True), in_degrees),
    )


def from_rows(rows: Any) -> Edges:
    """From pairs, each with a weight or a mapping of attributes after it if it likes."""
    pairs, records = [], []
    for row in rows:
        if isinstance(row, str) or not hasattr(row, "__len__") or len(row) not in (2, 3):
            raise InputError(f"The edge {row!r:.60} must be two nodes, and a weight if it has one.")
        source, target, *rest = row
        pairs.append((str(source), str(target)))
        records.append(
            {} if not rest else rest[0] if hasattr(rest[0], "keys") else {"weight": rest[0]}
        )
    return Edges(pairs, columns_of(records))
