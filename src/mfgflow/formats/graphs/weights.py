"""Which numbers of a graph's source are the weights of its edges."""

import math
import re
from collections.abc import Sequence
from typing import Any

from mfgflow.errors import InputError, abridge, suggest, warn
from mfgflow.formats.graphs.edges import Edges, as_number
from mfgflow.formats.tables import column_key, find_column, may_be_thousands

_GROUPED = {",": r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?", ".": r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"}
"""A number with each mark between its thousands."""


def weights_of(
    graph: Edges, meaning: str | None, column: object, min_length: float | None
) -> list[float] | None:
    """The weight of each pair, if they are to mean a `rate` or a `length`."""
    if meaning is None and (
        varying := _varying(graph) if column is None else [_named(graph, column)]
    ):
        raise InputError(
            f"{graph.source} has weights, in {_columns(varying)}. Say what they mean: "
            "model.weights=rate multiplies an edge's rates, length divides them, and ignore drops "
            "them. count drops them too, and takes the number of an edge's rows for its rate."
        )
    for name in _varying(graph) if meaning == "count" else ():
        if column_key(name) in ("count", "weight"):
            raise InputError(
                f"weights=count counts rows, and would drop the column {name} of {graph.source}. "
                f"To use that, set model.weights=rate model.weight_column={name}."
            )
    if meaning not in ("rate", "length"):
        return None
    name = _weight_column(graph, meaning) if column is None else _named(graph, column)
    cells = graph.columns[name]
    plain = _ungrouped(cells)
    if plain is cells and (cell := _maybe_grouped(cells)):
        raise InputError(
            f"{graph.source}, column {name}: '{cell}' could be {as_number(cell):g} or "
            f"{re.sub('[.,]', '', cell)}. Write one of those."
        )
    weights = [max(x, min_length or 0) if x >= 0 else x for x in map(as_number, plain)]
    for (first, second), weight, cell in zip(graph.pairs, weights, cells, strict=True):
        if first != second and not (0 < weight < math.inf or (weight, meaning) == (0, "rate")):
            remedy = (
                "min_length to the shortest that should count" if weight == 0 else "weights=ignore"
            )
            raise InputError(
                f"{graph.source}: the edge {first}, {second} has {cell!r} in the column {name}. A "
                f"{meaning} must be a positive number; mend it, or set model.{remedy}."
            )
    return weights


def _named(graph: Edges, column: object) -> str:
    """The column that the user names, as the source spells it."""
    if name := _called(graph, str(column)):
        return name
    hint = suggest(str(column), graph.columns)
    raise InputError(f"{graph.source} has no weight_column '{column}'. {hint}")


def _called(graph: Edges, name: str) -> str | None:
    headings = [*graph.columns]
    place = find_column(graph.source, name, headings)
    return None if place is None else headings[place]


def _weight_column(graph: Edges, meaning: str) -> str:
    """The one that the header names, or else the only one with numbers."""
    if named := _called(graph, meaning):
        return named
    if named := _called(graph, "weight"):
        if others := [name for name in _varying(graph) if name != named]:
            warn(
                f"{graph.source}: took the column {named}. For {abridge(others)}, set "
                "model.weight_column."
            )
        return named
    numeric = [name for name, cells in graph.columns.items() if _numbers(cells)]
    if not numeric:
        why = f" It has no plain numbers in {_columns([*graph.columns])}." if graph.columns else ""
        raise InputError(
            f"{graph.source} has no weights.{why} Mend that, or leave out model.weights={meaning}."
        )
    if len(numeric) > 1:
        likely = next((x for x in numeric if not column_key(x).endswith("id")), numeric[0])
        raise InputError(
            f"{graph.source} has numbers in {_columns(numeric)}. Name one, as in "
            f"model.weight_column={likely}."
        )
    if len(graph.columns) > 1 or column_key(numeric[0]) in ("rate", "length"):
        warn(f"{graph.source}: took the column {numeric[0]} for the {meaning} of an edge.")
    return numeric[0]


def _varying(graph: Edges) -> list[str]:
    """The columns that hold several numbers."""
    return [name for name, cells in graph.columns.items() if len({*_numbers(cells)}) > 1]


def _numbers(cells: list[Any]) -> list[float]:
    """Those of a column in which most of the filled cells are numbers, and else none."""
    numbers = [x for x in map(as_number, _ungrouped(cells)) if not math.isnan(x)]
    return numbers if 2 * len(numbers) >= sum(cell not in (None, "") for cell in cells) else []


def _ungrouped(cells: Sequence[Any]) -> Sequence[Any]:
    """Without the marks between thousands, if a cell with two marks shows which those are."""
    texts = [x for x in cells if isinstance(x, str) and x.count(",") + x.count(".") > 1]
    for mark, pattern in _GROUPED.items():
        if any(re.fullmatch(pattern, x) for x in texts):
            # That mark in any other place makes no number.
            return [
                x.replace(mark, "" if re.fullmatch(pattern, x) else "?")
                if isinstance(x, str)
                else x
                for x in cells
            ]
    return cells


def _maybe_grouped(cells: Sequence[Any]) -> str | None:
    """A cell such as 1,200 whose mark could also stand between thousands."""
    texts = [x for x in cells if isinstance(x, str)]
    commas, dots = ([x for x in texts if mark in x] for mark in ",.")
    if commas and all(map(may_be_thousands, commas)):
        return commas[0]
    # No program prints both 1.200 and 850 with a decimal point, nor 1.234 beside 850,5.
    is_odd = commas or (len(dots) < len(texts) and any(x.endswith("0") for x in dots))
    if dots and is_odd and all(may_be_thousands(x.replace(".", ",")) for x in dots):
        return dots[0]
    return None


def _columns(names: list[str]) -> str:
    return f"the column{'s' * (len(names) > 1)} {abridge(names)}"
