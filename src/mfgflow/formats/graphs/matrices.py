"""Adjacency matrices, as arrays and in plain tables."""

from typing import Any, NamedTuple

import numpy as np

from mfgflow.errors import InputError
from mfgflow.formats.graphs.edges import Edges, as_number, require_size
from mfgflow.formats.tables import NO_VALUE, column_key, counts, parse_number

_TOTALS = ("total", "totals", "grandtotal", "all", "sum")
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


class Square(NamedTuple):
    """A table of numbers with as many rows as columns, and the names that it gives those."""

    values: np.ndarray
    sources: list[str] | None
    targets: list[str] | None

    @classmethod
    def of(cls, rows: list[list[str]], header: bool | None) -> "Square | None":
        top, *rest = rows
        size = len(rest)
        if not rest or len(top) not in (size, size + 1):
            return None
        firsts, names = [cells[0] for cells in rest], top[-size:]
        has_corner = len(top) == size or not parse_number(top[0])
        has_labels = sorted(firsts) == sorted(names) or max(map(len, rest)) > size
        if has_corner and has_labels and len({*firsts}) == size and all(firsts):
            # R calls the columns V1, V2, ..., whatever the rows are called.
            is_unnamed = names == [f"V{x + 1}" for x in range(size)]
            body, sources, targets = [x[1:] for x in rest], firsts, firsts if is_unnamed else names
        elif len(top) == size and (header or counts(top) or not any(map(parse_number, top))):
            body, sources, targets = rest, top, top
        else:
            body, sources, targets = rows, None, None
        # A row with a name may end in empty cells, which are not read.
        widths = {len(cells) for cells in body}
        if max(widths) > len(body) or (sources is not firsts and min(widths) < len(body)):
            return None
        values = np.zeros((len(body),) * 2)
        for row, cells in zip(values, body, strict=True):
            row[: len(cells)] = [0 if x.lower() in NO_VALUE else as_number(x) for x in cells]
        return None if np.isnan(values).any() else cls(values, sources, targets)

    @property
    def is_labelled(self) -> bool:
        """Whether its rows and its columns each name the same nodes."""
        sources, targets = self.sources or [], self.targets or []
        return sources is not targets and bool(sources) and sorted(sources) == sorted(targets)

    @property
    def is_matrix(self) -> bool | None:
        """True for an adjacency matrix, False for a list of edges, and None if it could be both."""
        values, size = self.values, len(self.values)
        if self.is_labelled:
            return size > 2 or (size == 2 and not self._by_nodes()[0].diagonal().any())
        hollow = not values.diagonal().any()
        if size < 3 or (self.sources != self.targets and size < 4):
            return False
        if self.sources != self.targets:
            return None
        if size > _WIDEST_LIST or (hollow and (size > 3 or (values == values.T).all())):
            return True
        # Three weighted edges are likelier than a matrix with loops.
        return False if size == 3 and not hollow and not (values[:, :2] % 1).any() else None

    def edges(self, source: object) -> Edges:
        if self.targets and column_key(self.targets[-1]) in _TOTALS:
            raise InputError(f"{source} ends with the totals '{self.targets[-1]}'. Remove those.")
        return from_matrix(source, *self._by_nodes())

    def _by_nodes(self) -> tuple[np.ndarray, list[str] | None]:
        """With a row and a column for every node that is named, and those nodes."""
        if self.sources is None or self.targets is None:
            return self.values, None
        places = {name: x for x, name in enumerate(dict.fromkeys(self.targets + self.sources))}
        matrix = np.zeros((len(places),) * 2)
        matrix[np.ix_(*([places[x] for x in names] for names in (self.sources, self.targets)))] = (
            self.values
        )
        return matrix, [*places]
