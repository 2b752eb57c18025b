"""Which two columns of a table hold the ends of its edges."""

from itertools import combinations

from mfgflow.errors import InputError, suggest, warn
from mfgflow.formats.graphs.sheet import (
    COMPARED_ROWS,
    Ends,
    Layout,
    Sheet,
    column,
    kind_of,
    named_ends,
)
from mfgflow.formats.tables import Row, counts, find_column

_COMPARED_COLUMNS = 12


def ends_of(sheet: Sheet, layout: Layout, names: list[str] | None, body: list[Row]) -> Ends:
    """Those that the user names, or else the header, or else the first two if no others fit."""
    if layout.node_columns is not None:
        source, target = (_place_of(x, sheet, names, body) for x in layout.node_columns)
        return source, target
    if names and (ends := named_ends(names)):
        return ends
    # A first column without a heading holds the names of the rows.
    first = 1 if names and len(names) > 2 and not names[0] else 0
    width = min(_COMPARED_COLUMNS, *(len(cells) for _, cells in body[:COMPARED_ROWS]))
    values = {x: {*column(body, x)} for x in range(first, width)}
    ends = first, first + 1
    if not _has_rivals(values, ends):
        return ends
    # "source target weight" is the custom, and holds if the values bear it out.
    is_numbered = counts(column(body, first)) and _may_follow_row_numbers(values, ends, names)
    if is_numbered or not _overlaps_most(values, ends):
        raise sheet.in_two_ways(
            "the ends of its edges in several pairs of columns",
            "node_columns=[FROM,TO], with their names or with their numbers from 1",
        )
    if names:
        warn(
            f"{sheet.source}: took the columns {' and '.join(names[first : first + 2])} for the "
            "ends of an edge. For others, set model.node_columns."
        )
    return ends


def _place_of(given: str | int, sheet: Sheet, names: list[str] | None, body: list[Row]) -> int:
    if isinstance(given, int) and 1 <= given <= len(body[0][1]):
        return given - 1
    place = find_column(sheet.source, str(given), names or ())
    if place is None:
        hint = suggest(str(given), names) if names else "Count them from 1."
        raise InputError(f"{sheet.source} has no column '{given}'. {hint}")
    return place


def _has_rivals(values: dict[int, set[str]], ends: Ends) -> bool:
    """Whether a later column is of the same kind as an end, or two later ones share names."""
    kinds = {x: kind_of(cells) for x, cells in values.items()}
    later = [x for x in values if x not in ends]
    return any(kinds[x] == kinds[end] for x in later for end in ends) or any(
        kinds[x] != "number" and values[x] & values[y] for x, y in combinations(later, 2)
    )


def _may_follow_row_numbers(
    values: dict[int, set[str]], ends: Ends, names: list[str] | None
) -> bool:
    """Whether the ends could lie further right. Three bare columns always follow the custom."""
    if names is None:
        return len(values) > 3
    return any(values[x] & values[end] for x in values.keys() - {*ends} for end in ends)


def _overlaps_most(values: dict[int, set[str]], ends: Ends) -> bool:
    """Small weights overlap with the first column by chance, so only later pairs are compared."""
    own, later = _overlap(values, ends), combinations(values.keys() - {ends[0]}, 2)
    return own > 0 and all(_overlap(values, pair) <= own for pair in later)


def _overlap(values: dict[int, set[str]], pair: Ends) -> float:
    """Most nodes stand at both ends of edges, so for the true ends |A & B|^2 / |A | B| is large."""
    first, second = (values[x] for x in pair)
    return len(first & second) ** 2 / len(first | second)
