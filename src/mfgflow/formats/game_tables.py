"""Reading games from a table with one game a row."""

import difflib
import math
import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from pathlib import Path

import numpy as np

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats import tables
from mfgflow.formats.columns import Inputs, order_of
from mfgflow.formats.game_records import as_table
from mfgflow.formats.tables import column_key

_EXACT = 1e-6
_LONG_ROW = 1000
"""A row of so many cells that ends in a number is a game, and need not be searched for names."""
_TOTAL = re.compile(
    r"\b(all|(sub)?tota+l[es]?|sum(a|me)?|somm[ae]|gesamt\w*|ergebnis|итого|合计|合計)\b",
    re.IGNORECASE,
)
"""What spreadsheets and pandas call a row of totals."""
_ROUNDING = 0.05
"""The largest share of a sum that rounding can explain."""


@dataclass
class Games:
    """`eta` is (games, d), `kappa` is (games, k), and each of `constants` is (games,) or (games,
    entries)."""

    eta: np.ndarray
    kappa: np.ndarray
    constants: dict[str, np.ndarray]
    names: list[str]


def read_games(
    file: str | Path,
    inputs: Inputs,
    optional: Collection[str] = (),
    fixed: Collection[str] = (),
    encoding: str | None = None,
    steady: bool = False,
) -> Games:
    """The games in a file. It must give the varied constants, may give `optional` ones, and must
    not give `fixed` ones. Games that are to be `steady` have no eta and no kappa."""
    path, known = Path(file).expanduser(), [*inputs.vary, *optional, *fixed]
    text = as_table(path, inputs, encoding, known, steady)
    header, body = _find_header(path, text, inputs, known if steady else None)
    keys = [column_key(name) for name in header]
    d, k = (0, 0) if steady else (inputs.d, inputs.kappa_size)
    columns: list[int] = []
    for stem, size in () if steady else (("eta", d), ("kappa", k)):
        found = [i for i, key in enumerate(keys) if key.startswith(stem)]
        columns += _vector(path, header, found, stem, size, inputs.states)
    spans: dict[str, slice | int] = {}
    for name in sorted({*inputs.vary, *optional}):
        found = _columns_of(name, keys, inputs, known)
        if name in inputs.entries and (found or name in inputs.vary):
            spans[name] = slice(len(columns), len(columns) + inputs.entries[name])
            columns += _vector(path, header, found, name, inputs.entries[name], inputs.states)
        elif found or name in inputs.vary:
            spans[name] = len(columns)
            columns.append(_column(path, header, name))
    name_column = _column(path, header, "name") if "name" in keys else None
    used = {*columns}
    _check_unused(path, header, {*used, name_column}, [*optional, *fixed])

    headings = [header[c] for c in columns]
    labels = [c for c in range(len(header)) if c not in used]
    values, rounded, sums = array("d"), [], np.zeros(len(columns))
    names: list[str] = []
    marks: dict[str, str] = {}
    suspects: dict[int, str] = {}
    for index, (line, cells) in enumerate(body):
        numbers = [_number(path, line, header[c], cells[c], marks) for c in columns]
        row = [value for value, _ in numbers]
        place = f"{path}, line {line}"
        lacks_name = name_column is not None and not cells[name_column] and any(names[-1:])
        if lacks_name or any(_TOTAL.search(cells[c]) for c in labels):
            _require_no_totals(place, row, sums)
            suspects[index] = place
        sums += row
        if d and renormalise(row, numbers[:d], headings, place):
            rounded.append(line)
        values.extend(row)
        if name_column is not None:
            names.append(cells[name_column])
    if not values:
        raise InputError(f"{path} has a header but no games. Add one row for each game.")
    if "thousands" in marks and "decimal" not in marks:
        raise InputError(marks["thousands"])
    if rounded:
        warn(f"{path}: eta looks rounded and was rescaled to sum to 1, on line {abridge(rounded)}.")
    table = np.frombuffer(values).reshape(-1, len(columns))
    _warn_of_totals(table[:, d:], headings[d:], suspects)
    constants = {name: table[:, span] for name, span in spans.items()}
    return Games(table[:, :d], table[:, d : d + k], constants, names)


def _require_no_totals(place: str, row: list[float], sums: np.ndarray) -> None:
    """Neither a name nor a sum is proof alone: a lockdown can be total, and 3 follows 1 and 2."""
    if sums.any() and np.allclose(row, sums, rtol=_ROUNDING, atol=0):
        raise InputError(
            f"{place} holds the totals of the rows above it. Remove it, or give it another name "
            "if it is a game."
        )


def _warn_of_totals(table: np.ndarray, headings: list[str], suspects: dict[int, str]) -> None:
    """`suspects` gives the place of each row that is labelled as totals are. It may sum the games
    just above it, those just below it, or all. A game can do so by chance, so it is solved."""
    if not suspects:
        return
    games = np.delete(table, [*suspects], 0)
    blocks = np.split(games, [index - before for before, index in enumerate(suspects)])

    def sums(block: np.ndarray) -> np.ndarray:
        """A value that only repeats one other is no sum."""
        return np.where(np.count_nonzero(block, 0) > 1, block.sum(0), np.nan)

    overall = sums(games)
    for (index, place), (above, below) in zip(suspects.items(), pairwise(blocks), strict=True):
        totals = np.stack([sums(above), sums(below), overall])
        is_sum = np.isclose(table[index], totals, rtol=_ROUNDING, atol=0).any(0)
        if is_sum.any():
            warn(
                f"{place} looks like a row of totals, since it sums other rows in the column(s) "
                f"{abridge(compress(headings, is_sum))}. It is solved as a game. Remove it, or "
                "give it another name if it is one."
            )
            return


def renormalise(
    row: list[float], eta: Sequence[tuple[float, int]], columns: Sequence[str], place: str
) -> bool:
    """Rescale the eta that starts `row` if rounding to its printed places explains its sum."""
    for (value, _), column in zip(eta, columns, strict=False):
        if not 0 <= value <= 1 + _EXACT:
            raise InputError(
                f"{place}, column {column}: a mass must be from 0 to 1, not {value:g}."
            )
    total = math.fsum(value for value, _ in eta)
    if abs(total - 1) <= _EXACT:
        return False
    # Spreadsheets drop trailing zeros, so the longest entry shows the precision; R and MATLAB
    # print significant digits, so the largest entry does.
    places = min(max(places for _, places in eta), max(3, max(eta)[1]))
    if places < 2 or abs(total - 1) > min(_ROUNDING, len(eta) * 0.5 * 10.0**-places) + 1e-12:
        raise InputError(
            f"{place}, columns {columns[0]} to {columns[len(eta) - 1]}: eta sums to {total:.6g}, "
            "which rounding does not explain. Make it sum to 1."
        )
    row[: len(eta)] = [value / total for value, _ in eta]
    return True


def _find_header(
    path: Path, text: str, inputs: Inputs, constants: list[str] | None
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The row, under any separator, with the most columns of eta, or of these `constants`; and the
    rows below it."""

    def known_columns(cells: list[str]) -> int:
        if constants is None:
            return sum(map(_is_eta, cells))
        # A cell that still holds a separator, as ",b" does, is no single heading.
        keys = [column_key(cell) for cell in cells if not re.search(r"[,;|\t]", cell)]
        return sum(len(_columns_of(name, keys, inputs, constants)) for name in constants)

    candidates = [
        (known_columns(cells), -order, -line, separator, cells)
        for order, separator in enumerate(tables.SEPARATORS)
        for line, cells in tables.first_rows(text, separator)
        if not tables.parse_number(cells[-1]) or len(cells) < _LONG_ROW
    ]
    count, _, line, separator, header = max(candidates, default=(0, 0, 0, "", []))
    if constants is not None and not count:
        raise InputError(f"{path} has no header row that names a constant: {abridge(constants)}.")
    if constants is None and count < 2:
        raise InputError(
            f"{path} has no header row that names the columns eta_1 to eta_{inputs.d}. Add one."
        )
    if separator == " " and header[0] in ("#", "%"):  # NumPy and MATLAB comment their header
        header = header[1:]
    return header, _body(path, text, separator, header, -line)


def _is_eta(cell: str) -> bool:
    return column_key(cell).startswith("eta") and not re.search(r"[,;|\t]|eta.* eta", cell.lower())


def _body(
    path: Path, text: str, separator: str, header: list[str], after: int
) -> Iterator[tuple[int, list[str]]]:
    count, unheaded = 0, None
    for line, cells in tables.rows(path, text, separator):
        comment = tables.is_comment(cells[0]) and not any(map(tables.parse_number, cells[-1:]))
        if line <= after or cells == header or (comment and (separator == " " or len(cells) < 3)):
            continue
        count += 1
        if unheaded is None:  # R's write.table gives its row numbers no heading
            unheaded = len(cells) == len(header) + 1 and cells[0] == "1"
        if unheaded and cells[0] == str(count):
            cells = cells[1:]
        if len(cells) > len(header):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells under {len(header)} headings. If "
                "commas are both the separator and the decimal mark, save it with semicolons."
            )
        yield line, cells + [""] * (len(header) - len(cells))


def _columns_of(name: str, keys: list[str], inputs: Inputs, constants: list[str]) -> list[int]:
    """The columns that belong to a constant, or to its entries."""
    stem = column_key(name)
    if name not in inputs.entries:
        return [i for i, key in enumerate(keys) if key == stem]
    others = {column_key(other) for other in constants if other != name}
    labels = {"", *map(column_key, inputs.states)}
    rests = ((i, key.removeprefix(stem)) for i, key in enumerate(keys) if key.startswith(stem))
    return [i for i, x in rests if (x.isdecimal() or x in labels) and keys[i] not in others]


def _vector(
    path: Path, header: list[str], found: list[int], stem: str, size: int, states: list[str]
) -> list[int]:
    """The columns that were found for eta, kappa or a vector, in the order of its entries."""
    order = order_of(path, [header[i] for i in found], stem, size, states)
    if order is None:
        labels = states if size == len(states) else range(1, size + 1)
        needed = stem if size == 1 else abridge(f"{stem}_{label}" for label in labels)
        raise InputError(
            f"{path} has the {stem} columns {abridge(header[i] for i in found)}, but this game "
            f"needs {needed}. Mend the header, or choose the matching game."
        )
    return [found[place] for place in order]


def _column(path: Path, header: list[str], name: str) -> int:
    place = tables.find_column(path, name, header)
    if place is None:
        raise InputError(f"{path} has no column '{name}'. Add one.")
    return place


def _check_unused(
    path: Path, header: list[str], used: set[int | None], constants: list[str]
) -> None:
    unused = [name for i, name in enumerate(header) if i not in used]
    known = {column_key(name): name for name in constants}
    for name in unused:
        if column_key(name) in known:
            raise InputError(
                f"{path} has a column '{name}', which cannot vary here. Remove it; "
                f"model.{known[column_key(name)]} sets it for all games of a solve or a run."
            )
        if near := difflib.get_close_matches(column_key(name), known, 1, 0.8):
            raise InputError(f"{path} has a column '{name}'. Did you mean '{known[near[0]]}'?")
    if ignored := [name for name in unused if not tables.is_index(name)]:
        warn(f"{path}: the column(s) {abridge(ignored)} are not used.")


def _number(
    path: Path, line: int, column: str, cell: str, marks: dict[str, str]
) -> tuple[float, int]:
    """`marks` remembers a cell with each decimal mark: with both, 1,234 could mean two things."""
    number = tables.parse_number(cell)
    if number is None or not math.isfinite(number[0]):
        hint = " A formula needs its value saved by a spreadsheet." * (
            path.suffix == ".xlsx" and not cell
        )
        raise InputError(
            f"{path}, line {line}, column {column}: '{cell}' is not a finite number.{hint}"
        )
    for mark in ".,":
        if mark in cell and marks.setdefault(mark, cell) and {".", ","} <= marks.keys():
            raise InputError(
                f"{path}, line {line}, column {column}: the file has both '{marks['.']}' and "
                f"'{marks[',']}'. Use one decimal mark, and no thousands separators."
            )
    if "," in cell and tables.may_be_thousands(cell) and not _is_eta(column):
        whole = cell.replace(",", "")
        doubt = f"'{cell}' could be {number[0]:g} or {whole}. Write one of those."
        marks.setdefault("thousands", f"{path}, line {line}, column {column}: {doubt}")
    elif "," in cell:
        marks["decimal"] = cell
    return number
