"""Which row of a table of edges names its columns."""

import re
from collections.abc import Sequence

from mfgflow.formats.graphs.sheet import Layout, Sheet, column, kind_of, named_ends
from mfgflow.formats.tables import NO_VALUE, TITLE_ROWS, Row, column_key, first_rows, parse_number


def split_header(sheet: Sheet, layout: Layout) -> tuple[list[str] | None, list[Row]]:
    """The names of the columns, if the table has some, and the rows of its edges."""
    place = _header_row(sheet, layout) if sheet.rows and layout.header is not False else None
    if place is None:
        return None, sheet.rows
    rows = sheet.rows[place:]
    names = rows[0][1]
    if _counts_the_graph(rows):
        return None, rows[1:]
    # Files that were joined repeat their header.
    return names, [row for row in rows if row[1] != names]


def commented_header(sheet: Sheet) -> Row | None:
    """NumPy and SNAP write the header as a comment. A comment counts as one if it names the ends,
    or if it stands right above an edge and has a word for each of three or more columns."""
    if not sheet.rows or named_ends(sheet.rows[0][1]):
        return None
    first, width = sheet.rows[0][0], max(len(cells) for _, cells in sheet.rows[:TITLE_ROWS])
    comments = {line: _words_of(sheet, line) for line, _ in sheet.comments if line < first}
    for line, names in reversed(comments.items()):
        if named_ends(names) and len(names) <= width:
            return line, names
    names = comments.get(first - 1, [])
    fits = len(names) == width > 2 and not any(map(parse_number, names))
    if fits and not (_counts_the_graph(sheet.rows) or _has_words_above_numbers(sheet.rows)):
        return first - 1, names
    return None


def _words_of(sheet: Sheet, line: int) -> list[str]:
    """Those of a comment, after its mark and after any opening such as "Columns:"."""
    text = re.sub(r"^[#%]+(.*:)? *", "", sheet.text_of(line))
    cells = next((cells for _, cells in first_rows(text, sheet.separator)), [])
    return text.split() if sheet.separator == "\t" and len(cells) == 1 else cells


def _header_row(sheet: Sheet, layout: Layout) -> int | None:
    """The first row with the user's `node_columns`, or with usual names that are no nodes."""
    wanted = {column_key(x) for x in layout.node_columns or () if isinstance(x, str)}
    for place, (_, cells) in enumerate(sheet.rows[:TITLE_ROWS]):
        if wanted and wanted <= {*map(column_key, cells)}:
            return place
        ends = named_ends(cells)
        if ends and (layout.header or not _turn_up_again(sheet.rows, cells, ends)):
            return place
    if layout.header or wanted:
        return 0
    columns = [int(x) - 1 for x in layout.node_columns or (1, 2)]
    return 0 if _starts_with_header(sheet, columns) else None


def _starts_with_header(sheet: Sheet, ends: list[int]) -> bool:
    """Whether the first row is one, although it has none of the usual names."""
    rows, first = sheet.rows, sheet.rows[0][1]
    if len(rows) < 2 or len(first) < 2:
        return False
    if _counts_the_graph(rows):
        raise sheet.in_two_ways(
            "an edge in its first row, or the numbers of nodes and edges",
            "header=false for an edge, or header=true to skip the row",
        )
    if not first[0]:  # pandas and R leave the heading of the row names empty.
        return True
    if _turn_up_again(rows, first, ends):
        return False
    if _has_words_above_numbers(rows, ends):
        return True
    if any(parse_number(first[x]) for x in _columns_of_numbers(rows)):
        return False
    raise sheet.in_two_ways("a header, or an edge in its first row", "header=true or header=false")


def _has_words_above_numbers(rows: list[Row], ends: Sequence[int] = (0, 1)) -> bool:
    """Whether the first row has a word above both ends, or above every column of numbers."""
    first, numeric = rows[0][1], _columns_of_numbers(rows)
    headed = {x for x in numeric if not parse_number(first[x]) and first[x].lower() not in NO_VALUE}
    return bool(numeric) and (headed >= {*ends} or headed == {*numeric})


def _columns_of_numbers(rows: list[Row]) -> list[int]:
    """Those that hold only numbers below the first row."""
    width = min(len(cells) for _, cells in rows[:2]) if rows[1:] else 0
    return [x for x in range(width) if kind_of(column(rows, x)[1:]) != "word"]


def _turn_up_again(rows: list[Row], own: list[str], ends: Sequence[int]) -> bool:
    """Whether a name at the ends of one row is a node of another edge."""
    names = {own[x] for x in ends if x < len(own)}
    return any(
        cells[x] in names for _, cells in rows if cells != own for x in ends if x < len(cells)
    )


def _counts_the_graph(rows: list[Row]) -> bool:
    """Whether the first row gives the numbers of the nodes and of the edges below it."""
    first = rows[0][1]
    if kind_of(first) != "whole" or len({*first[:-1]}) > 1 or len(rows) < 4:
        return False
    nodes = {cell for _, cells in rows[1:] for cell in cells[:2]}
    return int(first[-1]) == len(rows) - 1 and int(first[0]) >= len(nodes)
