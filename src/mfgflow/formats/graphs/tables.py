"""Graphs in plain tables: an adjacency matrix, or an edge a row."""

import re
from dataclasses import replace
from itertools import pairwise

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats import tables
from mfgflow.formats.graphs.edges import Edges, require_no_twins, require_size, spelled
from mfgflow.formats.graphs.ends import ends_of
from mfgflow.formats.graphs.header import commented_header, split_header
from mfgflow.formats.graphs.matrices import read_matrix
from mfgflow.formats.graphs.sheet import Ends, Layout, Sheet, kind_of
from mfgflow.formats.tables import TITLE_ROWS, Row, column_key, node_name, parse_number

_ONE_WAY = {
    "1": True,
    "true": True,
    "yes": True,
    "0": False,
    "false": False,
    "no": False,
    "": False,
}
_DIRECTIONS = {
    "type": {"directed": True, "undirected": False},
    "directed": _ONE_WAY,
    "oneway": _ONE_WAY,
}
"""For the columns of Gephi, GMNS and OpenStreetMap, whether each value makes an edge one-way."""
_UNREAD_DIRECTIONS = re.compile(
    r"oneway|twoway|bothways|bidir|^(is)?(directed|(traf)?dir(ection|flag|travel)?)$|reversecost"
)
"""Programs do not agree on what the values in such a column mean."""


def read_table(source: object, text: str, layout: Layout) -> Edges:
    sheet = Sheet(source, text)
    notes = "\n".join(sheet.text_of(line) for line, _ in sheet.comments[:TITLE_ROWS]).lower()
    if (konect := re.match(r"%\s*(sym|asym|bip)\b", notes)) and layout.format != "matrix":
        return _of_konect(sheet, layout, konect[1])
    if layout.header is not False and (header := commented_header(sheet)):
        sheet.rows.insert(0, header)
    edges = read_matrix(sheet, layout) or _read_edges(sheet, layout)
    # A column of directions, read or in doubt, speaks of each edge and so outweighs a comment.
    if edges.one_way or (edges.doubt and edges.directed is None):
        return edges
    if stated := re.search(r"\b(un)?directed (graph|network)", notes):
        edges.state_direction(not stated[1])
    elif edges.directed is None and (word := re.search(r"\b(directed|one-?way)\b", notes)):
        edges.doubt = f"says '{word[0]}' in a comment"
    return edges


def _of_konect(sheet: Sheet, layout: Layout, kind: str) -> Edges:
    """Its rows have the two ends, a weight and a time, and no header."""
    columns = layout.node_columns or (1, 2)
    edges = _read_edges(sheet, replace(layout, header=bool(layout.header), node_columns=columns))
    edges.state_direction(kind == "asym")
    if not layout.header:
        edges.columns = {"weight": edges.columns["3"]} if "3" in edges.columns else {}
    if kind == "bip":
        first, second = "RL" if [*columns] == [2, 1] else "LR"
        edges.pairs = [(first + source, second + target) for source, target in edges.pairs]
    return edges


def _read_edges(sheet: Sheet, layout: Layout) -> Edges:
    names, body = split_header(sheet, layout)
    if not body:
        raise InputError(f"{sheet.source} holds no edges. Give two node names a row.")
    require_size(sheet.source, edges=len(body))
    if names:
        body = _without_row_names(sheet, body, len(names))
    ends = ends_of(sheet, layout, names, body)
    if names or layout.node_columns is None:
        _require_even_rows(sheet, body, names)
    if names and sum(map(bool, names)) > 2:
        _require_headings(sheet, body, len(names))
    edges = Edges(_pairs(sheet, body, ends), source=str(sheet.source))
    if names:
        _require_no_units(sheet, body[0][0], edges.pairs)
    headings = dict(enumerate(names or ()))
    for x in range(max(len(cells) for _, cells in body)):
        if x in ends:
            continue
        heading = headings.get(x, str(x + 1))
        values = [cells[x] if x < len(cells) else "" for _, cells in body]
        if _says_nothing(heading, values) or _took_directions(edges, heading, values):
            continue
        # A column that shares its heading goes by its number, as one without a heading does.
        name = str(x + 1) if names and names.count(heading) > 1 else heading
        edges.columns[name] = values
        if _UNREAD_DIRECTIONS.search(column_key(heading)) and edges.directed is None:
            edges.doubt = f"has the column {name}, and only a column oneway with yes or no is read"
        elif not layout.node_columns and not any(parse_number(x) or "," in x for x in {*values}):
            warn(f"{edges.source}: the column {name} is not used.")
    return edges


def _says_nothing(heading: str, values: list[str]) -> bool:
    """Whether a column is empty, or only tells the rows apart."""
    is_count = tables.is_index(heading) and tables.counts(values)
    return is_count or column_key(heading) in ("", "id", "label") or not any(values)


def _took_directions(edges: Edges, heading: str, values: list[str]) -> bool:
    """Take from a column which edges are one-way, if it is of a known kind."""
    meanings = _DIRECTIONS.get(column_key(heading).removeprefix("is"), {})
    if not all(value.lower() in meanings for value in values):
        return False
    edges.one_way = [meanings[value.lower()] for value in values]
    edges.state_direction(any(edges.one_way))
    return True


def _without_row_names(sheet: Sheet, body: list[Row], width: int) -> list[Row]:
    """R's write.table gives them no heading, and quotes them."""
    line, cells = body[0]
    if {len(cells) for _, cells in body} != {width + 1} or not cells[0].isdecimal():
        return body
    if sheet.text_of(line).startswith('"'):
        return [(line, cells[1:]) for line, cells in body]
    if tables.counts([cells[0] for _, cells in body]):
        raise InputError(
            f"{sheet.source}, line {line} has {width + 1} cells under {width} headings. The first "
            f"column could be row numbers, or column {width + 1} weights. Give each a heading."
        )
    return body


def _require_even_rows(sheet: Sheet, body: list[Row], names: list[str] | None) -> None:
    """A cell without a heading must hold a number, or a name may have been split."""
    for line, cells in body:
        is_ragged = not names and len(cells) != len(body[0][1])
        if is_ragged or not all(map(parse_number, cells[len(names) if names else 2 :])):
            raise InputError(
                f"{sheet.source}, line {line}: expected two nodes, and as many numbers as in the "
                f"other rows, but found {abridge(cells)}. Quote a name that holds a separator, "
                "or set model.node_columns."
            )


def _require_headings(sheet: Sheet, body: list[Row], width: int) -> None:
    """Under a header that names more than the ends, a further cell may be the rest of a number that
    the separator has split, as in 1 200 or 1,5. A whole column that cannot be so is kept."""
    long_rows = [(line, cells) for line, cells in body if len(cells) > width]
    if not long_rows:
        return
    is_ragged = len({len(cells) for _, cells in body}) > 1
    for line, cells in long_rows if sheet.separator in " ," else ():
        may_be_split = any(parse_number(sheet.separator.join(x)) for x in pairwise(cells[2:]))
        signs = is_ragged, may_be_split
        if any(signs) if sheet.separator == " " else all(signs):
            raise InputError(
                f"{sheet.source}, line {line} has {len(cells)} cells under {width} headings: "
                f"'{sheet.text_of(line):.60}'. Write each number without "
                f"{'spaces' if sheet.separator == ' ' else 'commas'}, or give each column a "
                "heading."
            )
    warn(
        f"{sheet.source}, line {long_rows[0][0]} has more cells than the {width} headings. They "
        "are read as further columns, and not as part of a number. Give each column a heading."
    )


def _require_no_units(sheet: Sheet, line: int, pairs: list[tuple[str, str]]) -> None:
    others = (node for pair in pairs[1:] for node in pair)
    if pairs[1:] and not any(map(parse_number, pairs[0])) and kind_of(others) != "word":
        raise InputError(
            f"{sheet.source}, line {line}: '{sheet.text_of(line):.60}' has words where all other "
            "edges have numbers. If it gives units, start it with #. If it is an edge, move it "
            "down."
        )


def _pairs(sheet: Sheet, body: list[Row], ends: Ends) -> list[tuple[str, str]]:
    """A node keeps the first of its spellings in the file."""
    nodes: dict[str, str] = {}
    pairs = []
    for line, cells in body:
        if max(ends) >= len(cells) or any(_is_missing(sheet, line, cells[x]) for x in ends):
            raise InputError(
                f"{sheet.source}, line {line}: expected two nodes, found {cells}. Give one edge a "
                "row, under the header source,target."
            )
        names = (node_name(cells[x]) for x in ends)
        source, target = (nodes.setdefault(spelled(name), name) for name in names)
        pairs.append((source, target))
    require_no_twins(sheet.source, nodes)
    if ends[0] == 0:
        _require_no_commented_node(sheet, {*nodes}, len(body[0][1]))
    return pairs


def _is_missing(sheet: Sheet, line: int, cell: str) -> bool:
    """R writes NA without the quotes of a name. A colon ends the head of an adjacency list."""
    of_r = cell == "NA" and '"' in sheet.text_of(1) and '"NA"' not in sheet.text_of(line)
    return of_r or not cell or tables.is_error(cell) or cell.endswith(":")


def _require_no_commented_node(sheet: Sheet, nodes: set[str], width: int) -> None:
    """A line such as "#4 Dock,A" is an edge to a known node, unless it is a comment."""
    for line, cells in sheet.comments:
        is_edge = len(cells) == width > 1 and cells[1] in nodes
        if is_edge and re.match(r"[#%]\w", cells[0]) and cells[0].lstrip("#%") not in nodes:
            raise InputError(
                f"{sheet.source}, line {line}: '{cells[0]}' could start a comment, or be a "
                "node. Quote the node, or put a space after the mark of a comment."
            )
