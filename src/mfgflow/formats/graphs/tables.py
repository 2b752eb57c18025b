"""Graphs in plain tables.

No standard says which row of a table is a header, or which columns hold the ends of an edge. What
the user says wins, and then what a header says. A table that can still be read in two ways is
refused, with its first rows and the setting that decides.
"""

import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError, abridge, require_choice, require_flag, suggest, warn
from mfgflow.formats import tables
from mfgflow.formats.graphs.edges import Edges, require_size, twins
from mfgflow.formats.graphs.matrices import Square
from mfgflow.formats.tables import NO_VALUE, TITLE_ROWS, Row, column_key, node_name, parse_number

_HEADERS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("start", "end"), ("tail", "head")),
    *(("endnodes1", "endnodes2"), ("origin", "destination"), ("source", "destination")),
    *(("init", "term"), ("node1", "node2"), ("var1", "var2"), ("nodea", "nodeb")),
    *(("u", "v"), ("v1", "v2"), ("origin", "dest"), ("orig", "dest")),
)
"""The usual names of an edge's two ends."""
_YES, _NO = ("1", "true", "yes"), ("0", "false", "no", "")
_SHOWN_ROWS, _COMPARED_ROWS, _COMPARED_COLUMNS = 3, 10_000, 12
Ends = tuple[int, int]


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


def read_table(path: Path | str, text: str, layout: Layout) -> Edges:
    def fit(separator: str) -> tuple[bool, bool]:
        """A separator fits if it finds a header, or else if it splits the last row."""
        rows = [x for _, x in tables.first_rows(text, separator) if not tables.is_comment(x[0])]
        return any(map(_named_ends, rows)), bool(rows) and len(rows[-1]) > 1

    return _Table(path, text, max(tables.SEPARATORS, key=fit), layout).read()


class _Table:
    def __init__(self, path: Any, text: str, separator: str, layout: Layout) -> None:
        self.path, self.layout = path, layout
        self.lines = io.StringIO(text, newline=None).readlines()
        self.rows: list[Row] = []
        self.comments: list[Row] = []
        for line, cells in tables.rows(path, text, separator):
            if cells[-1] == "{}":  # These are networkx's empty attributes.
                cells.pop()
            if not cells or cells[0].startswith("sep="):
                continue
            if not tables.is_comment(self.lines[line - 1].strip()):
                self.rows.append((line, cells))
            elif _named_ends(cells) and not self.rows:  # NumPy and SNAP comment their header.
                self.rows.append((line, cells[cells[0] in ("#", "%") and separator == " " :]))
            else:
                self.comments.append((line, cells))
        if self.rows and layout.header is not False and not _named_ends(self.rows[0][1]):
            self._take_commented_header(separator)
        titles = next((k for k, (_, cells) in enumerate(self.rows) if len(cells) > 1), 0)
        del self.rows[:titles]

    def _take_commented_header(self, separator: str) -> None:
        """A comment just above the first row names its columns, if it has a word for each."""
        line, cells = self.rows[0]
        for _, names in (row for row in self.comments if row[0] == line - 1):
            names = [names[0].lstrip("#% "), *names[1:]][
                names[0] in ("#", "%") and separator == " " :
            ]
            is_konect = names[:1] in (["sym"], ["asym"], ["bip"])
            if len(names) == len(cells) > 2 and not any(map(parse_number, names)) and not is_konect:
                self.rows.insert(0, (line - 1, names))

    def read(self) -> Edges:
        notes = "".join(self.lines[line - 1] for line, _ in self.comments[:TITLE_ROWS]).lower()
        if (konect := re.match(r"%\s*(sym|asym|bip)\b", notes)) and self.layout == Layout():
            return self._of_konect(konect[1])
        edges = self._as_matrix() or self._as_edges()
        if stated := re.search(r"\b(un)?directed (graph|network)", notes):
            edges.directed = not stated[1]
        return edges

    def _of_konect(self, kind: str) -> Edges:
        """Its columns are the two ends, the weight, and a time."""
        edges = self._edges(None, (0, 1), self.rows)
        edges.directed = kind == "asym"
        edges.columns = {"weight": edges.columns["3"]} if "3" in edges.columns else {}
        if kind == "bip":
            edges.pairs = [(f"L{left}", f"R{right}") for left, right in edges.pairs]
        return edges

    def _as_matrix(self) -> Edges | None:
        layout, table = self.layout, [cells for _, cells in self.rows if len(cells) > 1]
        if layout.format == "edges" or layout.node_columns or not table:
            return None
        square = Square.of(table, layout.header)
        if layout.format is None and _named_ends(table[0]) and not (square and square.is_matrix):
            return None
        if square and (square.is_matrix or layout.format == "matrix"):
            return square.edges(self.path)
        # A table that starts with an empty corner names its rows, as a matrix does.
        if square and (square.is_matrix is None or (len(table) > 3 and not table[0][0])):
            raise self._in_two_ways(
                "an adjacency matrix, or edges", "format=matrix or format=edges"
            )
        has_labels = not table[0][0] and len({cells[0] for cells in table[1:]} & {*table[0]}) > 2
        if layout.format == "matrix" or has_labels:
            raise InputError(
                f"{self.path} is no adjacency matrix of plain numbers, with a row and a column for "
                "each node and no others. Mend it, or set model.format=edges."
            )
        return None

    def _as_edges(self) -> Edges:
        place = self._header_row()
        names = None if place is None else self.rows[place][1]
        body = self.rows if place is None else [x for x in self.rows[place:] if x[1] != names]
        if names and _counts_the_graph(self.rows[place:]):
            names = None
        if not body:
            raise InputError(f"{self.path} holds no edges. Give two node names a row.")
        body = self._without_row_names(body, len(names)) if names else body
        return self._edges(names, self._ends(names, body), body)

    def _header_row(self) -> int | None:
        """Its position among the rows, if there is one."""
        rows, said = self.rows, self.layout.header
        if said is False or not rows:
            return None
        wanted = {column_key(x) for x in self.layout.node_columns or () if isinstance(x, str)}
        for place, (_, cells) in enumerate(rows[:TITLE_ROWS]):
            if wanted and wanted <= {*map(column_key, cells)}:
                return place
            ends = _named_ends(cells)
            if ends and (said or not _turn_up_again(rows, place, ends)):
                return place
        if said or wanted:
            return 0
        return 0 if self._starts_with_header() else None

    def _starts_with_header(self) -> bool:
        """Whether the first row is one, although it has none of the usual names."""
        (_, first), *body = self.rows
        if not body or len(first) < 2:
            return False
        if _counts_the_graph(self.rows):
            raise self._in_two_ways(
                "an edge in its first row, or the numbers of nodes and edges",
                "header=false for an edge, or header=true to skip the row",
            )
        ends = [x - 1 for x in self.layout.node_columns or (1, 2) if isinstance(x, int)]
        if not first[0] or _turn_up_again(self.rows, 0, ends):
            return not first[0]
        numeric = [
            x for x in range(min(len(first), len(body[0][1]))) if _kind(_column(body, x)) != "word"
        ]
        headed = {
            x for x in numeric if not parse_number(first[x]) and first[x].lower() not in NO_VALUE
        }
        if numeric and (headed >= {*ends} or headed == {*numeric}):  # Words stand above numbers.
            return True
        if any(parse_number(first[x]) for x in numeric):
            return False
        raise self._in_two_ways(
            "a header, or an edge in its first row", "header=true or header=false"
        )

    def _ends(self, names: list[str] | None, body: list[Row]) -> Ends:
        """The columns of an edge's two ends."""
        if self.layout.node_columns is not None:
            first, second = (self._place_of(x, names, body) for x in self.layout.node_columns)
            return first, second
        if names and (ends := _named_ends(names)):
            return ends
        # A first column without a name holds the names of the rows.
        start = int(names is not None and len(names) > 2 and not names[0])
        width = min(_COMPARED_COLUMNS, *(len(cells) for _, cells in body[:_COMPARED_ROWS]))
        columns = {x: {*_column(body, x)} for x in range(start, width)}
        kinds, ends = {x: _kind(values) for x, values in columns.items()}, (start, start + 1)

        def shared(pair: Ends) -> float:
            """The values that two columns share, times their part of all the values of the two."""
            first, second = (columns[x] for x in pair)
            return len(first & second) ** 2 / len(first | second)

        later = [*combinations(range(start + 2, width), 2)]
        looks_alike = any(
            kinds[x] in (kinds[start], kinds[start + 1]) for x in range(start + 2, width)
        )
        if not looks_alike and not any(kinds[x] != "number" and shared((x, y)) for x, y in later):
            return ends
        # Without a header, "source target weight" is the custom. The ends of edges share many
        # values, so the custom holds unless later columns share more, or the first counts the rows.
        rivals = [pair for pair in combinations(columns, 2) if pair[0] > start or not shared(ends)]
        is_numbered = width > start + 3 and tables.counts(_column(body, start))
        likely = max([ends] * (not is_numbered) + rivals, key=shared)
        if names is None and likely == ends and shared(ends):
            return ends
        labels = [names[x] if names and x < len(names) else str(x + 1) for x in likely]
        raise self._in_two_ways(
            "the ends of its edges in several pairs of columns",
            f"node_columns to the right two, perhaps [{','.join(labels)}]",
        )

    def _place_of(self, column: str | int, names: list[str] | None, body: list[Row]) -> int:
        if isinstance(column, int) and 1 <= column <= len(body[0][1]):
            return column - 1
        if column_key(str(column)) not in (keys := [column_key(name) for name in names or ()]):
            hint = suggest(str(column), names) if names else "Count them from 1."
            raise InputError(f"{self.path} has no column '{column}'. {hint}")
        return keys.index(column_key(str(column)))

    def _edges(self, names: list[str] | None, ends: Ends, body: list[Row]) -> Edges:
        require_size(self.path, edges=len(body))
        if self.layout.node_columns is None or names:
            self._require_even_rows(body, len(names) if names else max(ends) + 1, bool(names))
        edges = Edges(self._pairs(body, ends))
        if names:
            self._require_no_units(edges.pairs, body[0][0])
        for x in sorted({*range(max(len(cells) for _, cells in body))} - {*ends}):
            values = [cells[x] if x < len(cells) else "" for _, cells in body]
            self._add_column(edges, names[x] if names and x < len(names) else str(x + 1), values)
        return edges

    def _add_column(self, edges: Edges, name: str, values: list[str]) -> None:
        kinds, key = {value.lower() for value in values}, column_key(name)
        is_index = (
            not key or key in ("id", "label") or (tables.is_index(name) and tables.counts(values))
        )
        if key == "type" and kinds <= {"directed", "undirected"}:  # Gephi writes this.
            edges.one_way = [value.lower() == "directed" for value in values]
            edges.directed = any(edges.one_way)
        elif key in ("directed", "oneway") and kinds <= {*_YES, *_NO}:  # GMNS and OSM write these.
            edges.one_way = [value.lower() in _YES for value in values]
            edges.directed = any(edges.one_way)
        elif key in ("dirflag", "direction", "reversecost"):
            warn(
                f"{self.path}: the column {name} is not used. Only model.directed sets directions."
            )
            edges.columns[name] = values
        elif not (is_index or kinds == {""}):
            edges.columns[name] = values
            if (
                self.layout.node_columns is None
                and not any(map(parse_number, kinds))
                and not any("," in x for x in kinds)
            ):
                warn(f"{self.path}: the column {name} is not used.")

    def _without_row_names(self, body: list[Row], width: int) -> list[Row]:
        """R's write.table gives them no heading, and quotes them."""
        line, cells = body[0]
        if {len(cells) for _, cells in body} != {width + 1} or not cells[0].isdecimal():
            return body
        if self.lines[line - 1].lstrip().startswith('"'):
            return [(line, cells[1:]) for line, cells in body]
        if tables.counts([cells[0] for _, cells in body]):
            raise InputError(
                f"{self.path}, line {line} has {width + 1} cells under {width} headings. The first "
                f"column could be row numbers, or column {width + 1} weights. Give each a heading."
            )
        return body

    def _require_even_rows(self, body: list[Row], width: int, has_header: bool) -> None:
        """A cell without a heading must hold a number, or a name may have been split."""
        for line, cells in body:
            is_ragged = not has_header and len(cells) != len(body[0][1])
            if is_ragged or not all(map(parse_number, cells[width:])):
                raise InputError(
                    f"{self.path}, line {line}: expected two nodes, and as many numbers as in the "
                    f"other rows, but found {abridge(cells)}. Quote a name that holds a separator, "
                    "or set model.node_columns."
                )

    def _require_no_units(self, pairs: list[tuple[str, str]], line: int) -> None:
        if (
            pairs[1:]
            and not any(map(parse_number, pairs[0]))
            and _kind([x for pair in pairs[1:] for x in pair]) != "word"
        ):
            raise InputError(
                f"{self.path}, line {line}: '{self.lines[line - 1].strip():.60}' has words where "
                "all other edges have numbers. If it gives units, start it with #. If it is an "
                "edge, move it down."
            )

    def _pairs(self, body: list[Row], ends: Ends) -> list[tuple[str, str]]:
        spellings: dict[str, str] = {}
        pairs = []
        for line, cells in body:
            if max(ends) >= len(cells) or any(self._is_missing(line, cells[x]) for x in ends):
                raise InputError(
                    f"{self.path}, line {line}: expected two nodes, found {cells}. Give one edge a "
                    "row, under the header source,target."
                )
            nodes = (node_name(cells[x]) for x in ends)
            # Unicode can write an accent in two ways. A node keeps the first that the file has.
            source, target = (
                spellings.setdefault(unicodedata.normalize("NFC", x), x) for x in nodes
            )
            pairs.append((source, target))
        if both := twins(spellings):
            raise InputError(f"{self.path} has {both}. Spell one node one way, or rename one.")
        for line, cells in self.comments if ends[0] == 0 else ():
            known = [cell.lstrip("#%") in spellings for cell in cells[:2]]
            if (
                len(cells) == len(body[0][1])
                and re.match(r"[#%]\w", cells[0])
                and known == [False, True]
            ):
                raise InputError(
                    f"{self.path}, line {line}: '{cells[0]}' could start a comment, or be a "
                    "node. Quote the node, or put a space after the mark of a comment."
                )
        return pairs

    def _is_missing(self, line: int, cell: str) -> bool:
        """R writes NA without the quotes of a name. A colon ends the head of an adjacency list."""
        of_r = cell == "NA" and '"' in self.lines[0] and '"NA"' not in self.lines[line - 1]
        return of_r or not cell or tables.is_error(cell) or cell.endswith(":")

    def _in_two_ways(self, readings: str, setting: str) -> InputError:
        shown = (self.lines[line - 1].strip() for line, _ in self.rows[:_SHOWN_ROWS])
        rows = " / ".join(f"{' '.join(row.split()):.60}" for row in shown)
        return InputError(
            f"{self.path} could hold {readings}. It starts: {rows}. Set model.{setting}."
        )


def _named_ends(cells: list[str]) -> Ends | None:
    """The columns of an edge's two ends, if this is a usual header."""
    keys = [column_key(cell) for cell in cells[:50]]
    for named in (keys, [re.sub(r"(?<=.)(node|vertex)?(id|name)?$", "", key) for key in keys]):
        for source, target in _HEADERS:
            if source in named and target in named:
                return named.index(source), named.index(target)
    return None


def _column(rows: list[Row], x: int) -> list[str]:
    return [cells[x] for _, cells in islice(rows, _COMPARED_ROWS) if x < len(cells)]


def _kind(cells: Any) -> str:
    """Whether all cells hold a `whole` number or some `number`, or one holds a `word`."""
    if all(map(str.isdecimal, cells)):
        return "whole"
    return "number" if all(map(parse_number, cells)) else "word"


def _turn_up_again(rows: list[Row], place: int, ends: Sequence[int]) -> bool:
    """Whether a name at these ends of a row is a node of another edge."""
    own = rows[place][1]
    names = {own[x] for x in ends if x < len(own)}
    return any(
        cells[x] in names for _, cells in rows if cells != own for x in ends if x < len(cells)
    )


def _counts_the_graph(rows: list[Row]) -> bool:
    """Whether the first row gives the numbers of the nodes and of the edges below it."""
    first = rows[0][1]
    if _kind(first) != "whole" or len({*first[:-1]}) > 1 or len(rows) < 4:
        return False
    nodes = {cell for _, cells in rows[1:] for cell in cells[:2]}
    return int(first[-1]) == len(rows) - 1 and int(first[0]) >= len(nodes)
