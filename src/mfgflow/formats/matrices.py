"""Adjacency matrices, as arrays and in plain tables."""

from typing import Any

import numpy as np

from mfgflow.errors import InputError, warn
from mfgflow.formats.edges import Edges, as_number, require_size
from mfgflow.formats.tables import parse_number


def from_matrix(source: object, matrix: Any, nodes: list[str] | None = None) -> Edges:
    """An entry is an edge from its row to its column. Nodes count from 1 unless they have names."""
    import scipy.sparse

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{source} has shape {matrix.shape}; an adjacency matrix must be square.")
    require_size(source, matrix.shape[0])
    matrix = scipy.sparse.csr_array(matrix, dtype=float)
    matrix.eliminate_zeros()
    directed = bool((matrix != matrix.T).nnz)
    entries = (matrix if directed else scipy.sparse.triu(matrix)).tocoo()
    require_size(source, edges=entries.nnz)
    nodes = nodes or [str(x + 1) for x in range(matrix.shape[0])]
    pairs = [(nodes[x], nodes[y]) for x, y in zip(entries.row, entries.col, strict=True)]
    return Edges(pairs, {"weight": entries.data.tolist()}, nodes, directed)


def matrix_in_table(source: object, rows: list[list[str]], header: bool | None) -> Edges | None:
    """The graph, if these rows are a square of numbers, with or without the names of the nodes."""
    top, *rest = rows
    if len(top) not in (len(rest), len(rest) + 1) or len(rest) < 2:
        return None
    names, by_label = top[-len(rest) :], {cells[0]: cells[1:] for cells in rest}
    corner = top[0] if len(top) > len(rest) else ""
    labelled = sorted(by_label) == sorted(names) and not parse_number(corner)
    counted = top in ([str(x + first) for x in range(len(top))] for first in (0, 1))
    named = len(top) == len(rest) and (header or counted or not any(map(parse_number, top)))
    values = [by_label[name] for name in names] if labelled else rest if named else rows
    size = len(values)
    if any(len(cells) > size or (len(cells) < size and not labelled) for cells in values):
        return None
    require_size(source, size)
    matrix = np.zeros((size, size))
    for row, cells in zip(matrix, values, strict=True):
        row[: len(cells)] = [as_number(cell or "0") for cell in cells]
    # Two or three columns are an edge list, unless all speaks for a matrix.
    hollow = not matrix.diagonal().any()
    plain = hollow and (np.isin(matrix, (0, 1)).all() or (matrix == matrix.T).all())
    is_matrix = {2: labelled and hollow, 3: labelled or plain}.get(size, True)
    if np.isnan(matrix).any() or not is_matrix:
        return None
    if not labelled:
        warn(f"{source} is taken for an adjacency matrix. For edges, add source,target above.")
    return from_matrix(source, matrix, names if labelled or named else None)
