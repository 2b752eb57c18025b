"""Adjacency matrices, as arrays and in plain tables."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfgflow.errors import InputError
from mfgflow.formats.graphs.edges import Edges, as_number, require_no_twins, require_size, spelled
from mfgflow.formats.graphs.sheet import Layout, Sheet, named_ends
from mfgflow.formats.tables import NO_VALUE, column_key, counts, parse_number

_TOTALS = ("total", "totals", "grandtotal", "all", "sum")
_TARGETS_FIRST = re.compile(r"(to|target|dest|destination)(from|source|origin)?")
"""A corner such as "to/from" says that the rows could be the targets."""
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
    return Edges(
        pairs, {"weight": entries.data.tolist()}, nodes, directed, is_mirrored=not directed
    )


def read_matrix(sheet: Sheet, layout: Layout) -> Edges | None:
    """The matrix in a table, or None if the table is to be read as edges."""
    if layout.format == "edges" or layout.node_columns or not sheet.rows:
        return None
    # A row of one cell is a footnote, unless it names a node whose entries are all blank.
    top = sheet.rows[0][1]
    table = [cells for _, cells in sheet.rows if len(cells) > 1 or cells[0] in top]
    square = _square(sheet.source, table, layout.header)
    if square and (layout.format == "matrix" or square.is_matrix):
        edges = square.edges(sheet.source)
        if edges.directed and _TARGETS_FIRST.fullmatch(column_key(top[0])):
            raise InputError(
                f"{sheet.source} has '{top[0]}' in its corner, but an edge goes from its row to "
                "its column. Transpose the matrix if need be, and leave the corner empty."
            )
        return edges
    if layout.format is None and named_ends(top):
        return None
    # A table that starts with an empty corner names its rows, as a matrix does.
    has_corner = not top[0]
    if square and (square.is_matrix is None or (has_corner and len(table) > 3)):
        raise sheet.in_two_ways("an adjacency matrix, or edges", "format=matrix or format=edges")
    if layout.format == "matrix" or (has_corner and len({x[0] for x in table[1:]} & {*top}) > 2):
        raise InputError(
            f"{sheet.source} is no adjacency matrix of plain numbers, with a row and a column for "
            "each node and no others. Mend it, or set model.format=edges."
        )
    return None


@dataclass
class _Square:
    """A table of numbers with as many rows as columns, and the names that it gives those."""

    values: np.ndarray
    is_blank: np.ndarray
    sources: list[str] | None
    targets: list[str] | None

    @cached_property
    def is_matrix(self) -> bool | None:
        """True for an adjacency matrix, False for a list of edges, and None if it could be both.
        An edge of a matrix seldom joins a node to itself, so a diagonal of zeros speaks for one."""
        values, size = self.values, len(self.values)
        if self.sources and self.targets:
            if sorted(self.sources) != sorted(self.targets):
                return False if size < 4 else None
            return size > 2 or (size == 2 and not self._by_nodes(values)[0].diagonal().any())
        if size < 3 or size > _WIDEST_LIST:
            return size > _WIDEST_LIST
        if not values.diagonal().any():
            return True if size > 3 or (values == values.T).all() else None
        # Three weighted edges between numbered nodes are likelier than a matrix with loops.
        return False if size == 3 and not (values[:, :2] % 1).any() else None

    def edges(self, source: object) -> Edges:
        if self.targets and column_key(self.targets[-1]) in _TOTALS:
            raise InputError(f"{source} ends with the totals '{self.targets[-1]}'. Remove those.")
        if self.sources and self.targets and {*self.sources} != {*self.targets}:
            require_no_twins(source, self.targets + self.sources)
        edges = from_matrix(source, *self._by_nodes(self.values))
        filled = self._by_nodes(~self.is_blank)[0]
        if np.triu(filled, 1).any() != np.tril(filled, -1).any():
            edges.doubt = "is blank on one side of its diagonal, as a table of distances may be"
        return edges

    def _by_nodes(self, values: np.ndarray) -> tuple[np.ndarray, list[str] | None]:
        """With a row and a column for every node that is named, and those nodes."""
        if self.sources is None or self.targets is None:
            return values, self.targets
        places = {name: x for x, name in enumerate(dict.fromkeys(self.targets + self.sources))}
        rows, columns = ([places[x] for x in names] for names in (self.sources, self.targets))
        matrix = np.zeros((len(places),) * 2, values.dtype)
        matrix[np.ix_(rows, columns)] = values
        return matrix, [*places]


def _square(source: object, table: list[list[str]], header: bool | None) -> _Square | None:
    top, *rest = table
    size = len(rest)
    if not rest or len(top) not in (size, size + 1):
        return None
    names = top[-size:]
    as_in_top = {spelled(name): name for name in names}
    firsts = [as_in_top.get(spelled(cells[0]), cells[0]) for cells in rest]
    has_corner = len(top) == size or not parse_number(top[0])
    names_rows = sorted(firsts) == sorted(names) or max(map(len, rest)) > size
    if has_corner and names_rows and len({*firsts}) == size and all(firsts):
        # R calls the columns V1, V2, ..., whatever the rows are called.
        is_unnamed = names == [f"V{x + 1}" for x in range(size)]
        body, sources, targets = [x[1:] for x in rest], firsts, firsts if is_unnamed else names
    elif len(top) == size and (header or counts(top) or not any(map(parse_number, top))):
        body, sources, targets = rest, None, top
    else:
        body, sources, targets = table, None, None
    # Only a row with a name may end in empty cells.
    widths, size = {len(cells) for cells in body}, len(body)
    if max(widths) > size or (sources is None and min(widths) < size):
        return None
    require_size(source, size)
    values, is_blank = np.zeros((size, size)), np.ones((size, size), bool)
    for x, cells in enumerate(body):
        is_blank[x, : len(cells)] = [cell.lower() in NO_VALUE for cell in cells]
        values[x, : len(cells)] = [*map(as_number, cells)]
    values[is_blank] = 0
    return None if np.isnan(values).any() else _Square(values, is_blank, sources, targets)
