"""Adjacency matrices, as arrays and in plain tables."""

from typing import Any

import numpy as np

from mfgflow.errors import InputError
from mfgflow.formats.graphs.edges import Edges, as_number, require_size
from mfgflow.formats.tables import NO_VALUE, counts, parse_number

_WIDEST_LIST = 10
"""A list of edges with more columns than this, and just as many rows, is not to be expected."""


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


def matrix_in_table(
    source: object, rows: list[list[str]], header: bool | None
) -> tuple[Edges | None, bool | None]:
    """The graph, if these rows are a square of numbers, with or without the names of the nodes.
    With it comes whether they are surely a matrix, or surely edges, or None if they could be
    both."""
    top, *rest = rows
    if len(top) not in (len(rest), len(rest) + 1) or not rest:
        return None, False
    names, by_label = top[-len(rest) :], {cells[0]: cells[1:] for cells in rest}
    corner, wordy = top[0] if len(top) > len(rest) else "", not any(map(parse_number, top))
    labelled = sorted(by_label) == sorted(names) and not parse_number(corner)
    # R names the columns V1, V2, ... and the rows otherwise.
    relabelled = wordy and len(by_label) == len(rest) == max(map(len, rest)) - 1 and not labelled
    named = len(top) == len(rest) and (header or counts(top) or wordy)
    if "" in by_label:
        return None, False
    if relabelled:
        names = list(by_label)
    values = [by_label[x] for x in names] if labelled or relabelled else rest if named else rows
    size = len(values)
    if any(len(cells) > size or (len(cells) < size and not labelled) for cells in values):
        return None, False
    require_size(source, size)
    matrix = np.zeros((size, size))
    for row, cells in zip(matrix, values, strict=True):
        row[: len(cells)] = [0 if cell.lower() in NO_VALUE else as_number(cell) for cell in cells]
    if np.isnan(matrix).any():
        return None, False
    hollow = not matrix.diagonal().any()
    if size <= 2:
        is_matrix: bool | None = labelled and hollow and size == 2
    elif labelled or size > _WIDEST_LIST or (hollow and (size > 3 or (matrix == matrix.T).all())):
        is_matrix = True
    else:
        # Three weighted edges are likelier than a matrix with loops.
        is_list = size == 3 and not hollow and not (matrix[:, :2] % 1).any()
        is_matrix = False if is_list else None
    return from_matrix(
        source, matrix, names if labelled or relabelled or named else None
    ), is_matrix
