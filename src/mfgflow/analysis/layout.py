"""Where the nodes of a graph are drawn."""

import numpy as np

_PIVOTS = 40
"""The nodes from which distances are taken. They give the rough shape at a cost of the edges."""
_REFINED = 300
"""Up to so many nodes, all distances then even the drawing out."""


def positions(count: int, ends: np.ndarray) -> np.ndarray:
    """(count, 2), from the indices (2, jumps) of the two ends of each jump."""
    pairs = {(min(x, y), max(x, y)) for x, y in ends.T.tolist()}
    columns = max(y - x for x, y in pairs)
    grid = {(x, x + 1) for x in range(count) if (x + 1) % columns}
    if count % columns == 0 and pairs == grid | {(x, x + columns) for x in range(count - columns)}:
        row, column = np.divmod(np.arange(count), columns if columns > 1 else count)
        return np.stack([column, -row], 1).astype(float)

    import networkx as nx

    graph = nx.empty_graph(count)
    graph.add_edges_from(pairs)
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    places, width = np.zeros((count, 2)), 0.0
    corner, tallest = np.zeros(2), 0.0
    for part in (sorted(part) for part in parts):  # side by side, in rows
        own = _connected(
            nx.convert_node_labels_to_integers(graph.subgraph(part), ordering="sorted")
        )
        own -= own.min(0)
        size = own.max(0) + 1
        width = width or max(1.5 * size[0], np.sqrt(count))
        if corner[0] and corner[0] + size[0] > width:
            corner, tallest = np.array([0, corner[1] + tallest]), 0.0
        places[part] = own + corner
        corner[0], tallest = corner[0] + size[0], max(tallest, size[1])
    return places * [1, -1]


def _connected(graph: object) -> np.ndarray:
    """With edges of about unit length, by pivot MDS (Brandes and Pich, 2006)."""
    import networkx as nx
    from scipy.sparse.csgraph import shortest_path

    count = nx.number_of_nodes(graph)
    if count < 3:
        return np.eye(2)[0] * np.arange(count)[:, None]
    matrix = nx.to_scipy_sparse_array(graph, range(count), format="csr")
    rows: list[np.ndarray] = []
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    for _ in range(min(count, _PIVOTS)):
        pivot = int(np.min(rows, 0).argmax()) if rows else 0
        rows.append(shortest_path(matrix, unweighted=True, indices=pivot))
    squares = np.square(rows).T
    squares = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    places = vectors[:, :2] * np.sqrt(values[:2])
    if count <= _REFINED:
        # Nudged, since nodes with the same distances would stay on top of each other.
        start = places / places.std() + np.random.default_rng(0).normal(0, 0.05, places.shape)
        refined = nx.kamada_kawai_layout(graph, pos=dict(enumerate(start)))
        places = np.array([refined[node] for node in range(count)])
    first, second = matrix.nonzero()
    return places / np.linalg.norm(places[first] - places[second], axis=1).mean()
