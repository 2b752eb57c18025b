"""Reading a graph from a file with one edge a row."""

from itertools import islice
from pathlib import Path

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats import tables

_HEADERS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("start", "end"), ("tail", "head")),
    *(("node1", "node2"), ("endnodes1", "endnodes2"), ("origin", "destination"), ("var1", "var2")),
    *(("source", "destination"), ("fromnode", "tonode"), ("nodea", "nodeb")),
)
_WEIGHTS = ("weight", "weights", "w", "cost", "length", "distance", "capacity", "rate", "value")
Rows = list[tuple[int, list[str]]]


def read_edges(file: str | Path) -> list[tuple[str, str]]:
    """The (from, to) pairs of node names."""
    path = Path(file).expanduser()
    text = tables.read_text(path)
    rows = max((_rows(path, text, separator) for separator in tables.SEPARATORS), key=_score)
    columns, width, body = _node_columns(path, rows)
    edges: list[tuple[str, str]] = []
    for line, cells in body:
        if len(cells) == width + 1 and cells[0] == str(len(edges) + 1) and body is not rows:
            cells = cells[1:]  # R's write.table gives its row names no heading
        fits = max(columns) < len(cells) <= width
        if not fits or any(not cells[c] or cells[c][0] == "#" for c in columns):
            raise InputError(
                f"{path}, line {line}: expected two nodes, found {cells}. Give one edge a row, "
                "without weights, under the header source,target."
            )
        source, target = (_node(cells[column]) for column in columns)
        if source == target:
            raise InputError(
                f"{path}, line {line}: '{source}' is joined to itself. Remove the row."
            )
        edges.append((source, target))
    if not edges:
        raise InputError(f"{path} holds no edges. Give two node names a row.")
    _refuse_twins(path, edges)
    return edges


def _rows(path: Path, text: str, separator: str) -> Rows:
    rows = []
    for line, cells in tables.rows(path, text, separator):
        if cells[-1] == "{}":  # NetworkX's empty attributes
            cells.pop()
        if cells[1:] and cells[0] == "#" and _header(cells[1:]):
            cells[0] = ""
        if cells and (
            not (tables.is_comment(cells[0]) or cells[0][:4] == "sep=") or _header(cells)
        ):
            rows.append((line, cells))
    return rows


def _score(rows: Rows) -> tuple[bool, bool]:
    """A separator fits if it finds a header, or else if it splits the last row."""
    return any(_header(cells) for _, cells in rows[:50]), bool(rows) and len(rows[-1][1]) > 1


def _header(cells: list[str]) -> tuple[int, int] | None:
    keys = [tables.column_key(cell) for cell in cells]
    for source, target in _HEADERS:
        if source in keys and target in keys:
            return keys.index(source), keys.index(target)
    if keys in (["", "0", "1"], ["", "v1", "v2"]):
        return 1, 2
    return None


def _node_columns(path: Path, rows: Rows) -> tuple[tuple[int, int], int, Rows]:
    """The columns of the two ends, the number of columns, and the rows that hold edges."""
    for position, (line, cells) in enumerate(islice(rows, 50)):
        if columns := _header(cells):
            others = [n for i, n in enumerate(cells) if i not in columns and not tables.is_index(n)]
            if any(tables.column_key(name) in _WEIGHTS for name in others):
                raise InputError(
                    f"{path}, line {line}: the game has no use for the columns {others}. "
                    "Keep only the two nodes of each edge."
                )
            if others:
                warn(f"{path}: the column(s) {abridge(others)} are not used.")
            return columns, len(cells), [row for row in rows[position + 1 :] if row[1] != cells]
    numeric = [all(tables.parse_number(cell) for cell in cells) for _, cells in rows]
    wordy = [not any(map(tables.parse_number, cells)) for _, cells in rows]
    start = numeric.index(True) if True in numeric else 0
    if start and all(numeric[start:]) and all(wordy[:start]):  # words above numbered nodes
        return (0, 1), 2, rows[start:]
    start = next((i for i, (_, cells) in enumerate(rows) if len(cells) > 1), 0)
    return (0, 1), 2, rows[start:] if start else rows


def _node(cell: str) -> str:
    """1, 1.0 and 1.000e+00 are one node."""
    number = None if cell.isdecimal() else tables.parse_number(cell)
    whole = number is not None and number[0].is_integer() and any(mark in cell for mark in ".,")
    return str(int(number[0])) if number and whole else cell


def _refuse_twins(path: Path, edges: list[tuple[str, str]]) -> None:
    seen: dict[str, str] = {}
    for node in (node for edge in edges for node in edge):
        if (first := seen.setdefault(node.casefold(), node)) != node:
            raise InputError(
                f"{path} has both '{first}' and '{node}'. Spell one node one way, or rename one."
            )
