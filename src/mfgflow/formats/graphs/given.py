"""From a graph in any form to the plain edges of a game."""

from collections import Counter
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError, abridge, require_choice, require_flag, require_number, warn
from mfgflow.formats.graphs.edges import Edges, require_size
from mfgflow.formats.graphs.files import read_graph
from mfgflow.formats.graphs.matrices import from_matrix
from mfgflow.formats.graphs.objects import from_networkx, from_rows
from mfgflow.formats.graphs.sheet import Layout
from mfgflow.formats.graphs.tables import read_table
from mfgflow.formats.graphs.weights import weights_of


def as_edges(graph: Any) -> Edges:
    if isinstance(graph, Edges):
        return graph
    if isinstance(graph, str | Path):
        return read_graph(graph)
    if hasattr(graph, "is_directed"):
        return from_networkx(graph)
    if hasattr(graph, "tocoo"):
        return from_matrix("The matrix", graph)
    if hasattr(graph, "to_csv"):
        is_matrix = len(graph) > 1 and set(graph.index) == set(graph.columns)
        is_matrix = is_matrix and (len(graph) > 3 or not graph.to_numpy().diagonal().any())
        # The names of a square's rows may be nodes, even if its columns have others.
        is_matrix |= len(graph) == len(graph.columns) > 3 and [*graph.index] != [*range(len(graph))]
        return read_table(
            "The DataFrame", graph.to_csv(sep="\t", index=is_matrix), Layout(header=True)
        )
    rows, *columns = getattr(graph, "shape", (0,))
    if columns == [rows] and (rows > 3 or (rows == 3 and not graph.diagonal().any())):
        return from_matrix("The array", graph)
    if isinstance(graph, dict) or not hasattr(graph, "__iter__"):
        raise InputError(f"edges must list pairs of nodes, not {graph!r:.60}.")
    rows = graph.tolist() if hasattr(graph, "tolist") else graph
    if getattr(getattr(graph, "dtype", None), "kind", "") == "f":  # nodes beside float weights
        rows = [[*(f"{x:.15g}" for x in row[:2]), *row[2:]] for row in rows]
    return from_rows(rows)


def checked_edges(
    graph: Edges,
    nodes: Any,
    directed: bool | None,
    meaning: str | None,
    column: object,
    min_length: float | None,
) -> tuple[list[list[Any]], list[str] | None, bool, str | None]:
    """(edges, nodes, directed, meaning). An edge is [source, target], and then its weight if
    weights have a meaning. Nodes are None if the edges tell them."""
    _check_settings(graph, directed, meaning, column, min_length)
    weights = weights_of(graph, meaning, column, min_length)
    edges: list[list[Any]] = [[*pair] for pair in graph.pairs]
    for edge, weight in zip(edges, weights or (), strict=False):
        edge.append(weight)
    if directed is None and graph.directed and graph.one_way:
        kinds = zip(edges, graph.one_way, strict=True)
        edges += _ways_back([edge for edge, is_one_way in kinds if not is_one_way])
    elif directed and graph.is_mirrored:
        edges += _ways_back(edges)
    elif directed is not None and len({*(graph.one_way or ())}) > 1:
        warn(f"{graph.source} has one-way and two-way edges. To keep both, leave out directed.")
    directed = bool(graph.directed) if directed is None else directed

    joined = [node for edge in edges for node in edge[:2]]
    listed = list(dict.fromkeys(map(str, (graph.nodes or joined) if nodes is None else nodes)))
    require_size(graph.source, len(listed), len(edges))
    for node in set(joined) - set(listed):
        raise InputError(f"An edge has the node '{node}', which is not among the nodes.")
    if loops := [edge[0] for edge in edges if edge[0] == edge[1]]:
        warn(f"{graph.source}: dropped the loop at {abridge(loops)}, since staying is no jump.")
        edges = [edge for edge in edges if edge[0] != edge[1]]
    if not edges:
        raise InputError(f"{graph.source} holds no edges. Give two node names a row.")
    if meaning == "count":
        edges, meaning = _counted(edges, directed), "rate"
    elif weights is None:
        meaning = None
    else:
        edges = _merged(graph.source, edges, directed, 1 if meaning == "rate" else -1)
    told = list(dict.fromkeys(node for edge in edges for node in edge[:2]))
    is_told = told == listed or (len(told) == len(listed) and all(map(str.isdecimal, told)))
    return edges, None if is_told else listed, directed, meaning


def _check_settings(
    graph: Edges,
    directed: bool | None,
    meaning: str | None,
    column: object,
    min_length: float | None,
) -> None:
    if directed is not None:
        require_flag("directed", directed)
    elif graph.doubt:
        raise InputError(
            f"{graph.source} {graph.doubt}. Set model.directed=false if every edge goes both ways, "
            "or true if each goes only as it is listed."
        )
    if meaning is not None:
        require_choice("weights", meaning, ("rate", "length", "count", "ignore"))
    if column is not None and meaning in ("count", "ignore"):
        warn(f"weight_column has no effect, since weights={meaning}.")
    if min_length is not None:
        require_number("min_length", min_length, above=0)
        if meaning != "length":
            raise InputError("min_length needs weights=length. Set that, or leave it out.")


def _ways_back(two_way: list[list[Any]]) -> list[list[Any]]:
    """The reverse of each two-way edge, unless that has a row of its own, as it has in OSMnx."""
    listed = {tuple(edge) for edge in two_way}
    back = ([target, source, *rest] for source, target, *rest in two_way)
    return [edge for edge in back if tuple(edge) not in listed]


def _counted(edges: list[list[Any]], directed: bool) -> list[list[Any]]:
    """Each edge once, with the number of its rows."""
    counts: Counter[tuple[str, str]] = Counter()
    for first, second in edges:
        is_reversed = not directed and (second, first) in counts
        counts[(second, first) if is_reversed else (first, second)] += 1
    return [[*pair, float(count)] for pair, count in counts.items()]


def _merged(source: str, edges: list[list[Any]], directed: bool, power: int) -> list[list[Any]]:
    """Parallel edges add their rates. Both ways of an undirected edge must agree."""
    merged: dict[tuple[str, str], float] = {}
    for first, second, weight in edges:
        if (first, second) in merged:
            weight = (merged[first, second] ** power + weight**power) ** power
        merged[first, second] = weight
    if repeated := len(edges) - len(merged):
        warn(f"{source}: {repeated} edge(s) repeat another; the rates of parallel edges add up.")
    kept: dict[tuple[str, str], float] = {}
    for (first, second), weight in merged.items():
        if directed or (second, first) not in kept:
            kept[first, second] = weight
        elif kept[second, first] != weight:
            raise InputError(
                f"{source}: {first}, {second} has the weight {weight:g} one way and "
                f"{kept[second, first]:g} the other. Set model.directed=true, or make them agree."
            )
    return [[*pair, weight] for pair, weight in kept.items()]
