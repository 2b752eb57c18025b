"""A plain table, split into its rows and its comments, and what the user says of it."""

import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice

from mfgflow.errors import InputError, require_choice, require_flag
from mfgflow.formats import tables
from mfgflow.formats.tables import Row, column_key, parse_number

Ends = tuple[int, int]
"""The columns of an edge's two ends, counted from 0."""
COMPARED_ROWS = 10_000
"""What a column holds is judged by so many rows."""
_SHOWN_ROWS = 3
_USUAL_ENDS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("start", "end"), ("tail", "head")),
    *(("endnodes1", "endnodes2"), ("origin", "destination"), ("source", "destination")),
    *(("init", "term"), ("node1", "node2"), ("var1", "var2"), ("nodea", "nodeb")),
    *(("u", "v"), ("v1", "v2"), ("origin", "dest"), ("orig", "dest")),
    *(("sender", "receiver"), ("exporter", "importer")),
)
_SUFFIX = re.compile(r"(?<=.)(node|vertex|bus|stop|station|zone)?(id|name)?$")


@dataclass
class Layout:
    """What a user can say of a table; see `build_graph`."""

    header: bool | None = None
    format: str | None = None
    node_columns: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        if self.header is not None:
            require_flag("header", self.header)
        if self.format is not None:
            require_choice("format", self.format, ("edges", "matrix"))
        columns = self.node_columns
        if columns is None:
            return
        if not isinstance(columns, list | tuple) or len({*map(str, columns)}) != 2 or columns[2:]:
            raise InputError(f"node_columns must be two names or numbers, not {columns!r}.")
        if self.format == "matrix":
            raise InputError("A matrix has no node_columns. Leave out that, or the format.")


class Sheet:
    """The `rows` of a table from the first that has several cells, and its `comments`."""

    def __init__(self, source: object, text: str) -> None:
        self.source = source
        self.separator = max(tables.SEPARATORS, key=lambda separator: _fit(text, separator))
        self._lines = io.StringIO(text, newline=None).readlines()
        self.comments: list[Row] = []
        rows = []
        for line, cells in tables.rows(source, text, self.separator):
            if cells[-1] == "{}":  # These are networkx's empty attributes.
                cells.pop()
            if tables.is_comment(self.text_of(line)):
                self.comments.append((line, cells))
            elif cells and not cells[0].startswith("sep="):
                rows.append((line, cells))
        self.rows = list(dropwhile(lambda row: len(row[1]) < 2, rows)) or rows

    def text_of(self, line: int) -> str:
        return self._lines[line - 1].strip()

    def in_two_ways(self, readings: str, setting: str) -> InputError:
        shown = (self.text_of(line) for line, _ in self.rows[:_SHOWN_ROWS])
        rows = " / ".join(f"{' '.join(row.split()):.60}" for row in shown)
        return InputError(
            f"{self.source} could hold {readings}. It starts: {rows}. Set model.{setting}."
        )


def _fit(text: str, separator: str) -> tuple[bool, bool]:
    """A separator fits if it finds a usual header, or else if it splits one of the last rows."""
    rows = [x for _, x in tables.first_rows(text, separator) if not tables.is_comment(x[0])]
    return any(map(named_ends, rows)), any(len(cells) > 1 for cells in rows[-2:])


def named_ends(cells: list[str]) -> Ends | None:
    """The ends, if this is a usual header such as source,target or from_node_id,to_node_id."""
    keys = [column_key(cell) for cell in cells[:50]]
    stems = [_SUFFIX.sub("", key) for key in keys]
    for names in (keys, stems):
        for source, target in _USUAL_ENDS:
            if source in names and target in names:
                return names.index(source), names.index(target)
    return None


def column(rows: list[Row], x: int) -> list[str]:
    return [cells[x] for _, cells in islice(rows, COMPARED_ROWS) if x < len(cells)]


def kind_of(cells: Iterable[str]) -> str:
    """Whether all cells hold a `whole` number or some `number`, or one holds a `word`."""
    others = [cell for cell in cells if not cell.isdecimal()]
    if not others:
        return "whole"
    return "number" if all(map(parse_number, others)) else "word"
