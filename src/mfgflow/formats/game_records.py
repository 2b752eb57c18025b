"""Games from .json and .npz files, as the table that they stand for."""

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfgflow.errors import InputError
from mfgflow.formats import tables
from mfgflow.formats.columns import Inputs


def as_table(
    path: Path, inputs: Inputs, encoding: str | None, constants: list[str], steady: bool
) -> str:
    """The text of any file of games, with a header and a game a row."""
    data = tables.read_bytes(path)
    if path.suffix.lower() == ".npz":
        arrays = read_arrays(path, data).items()
        columns = {
            name: (x.astype(str) if x.dtype.kind == "S" else x).tolist() for name, x in arrays
        }
        games = _by_columns(path, columns, inputs, constants)
    else:
        text = tables.decode(path, data, encoding)
        if path.suffix.lower() not in (".json", ".jsonl") and text.lstrip()[:2] not in ("[{", '{"'):
            return text
        content = _parsed(path, text)
        games = (
            _by_columns(path, content, inputs, constants) if isinstance(content, dict) else content
        )
    if not isinstance(games, list) or not all(isinstance(game, dict) for game in games):
        raise InputError(f'{path} must hold games such as {{"eta": [...], "kappa": [...]}}.')
    rows = [dict(_cells(path, number, game, inputs)) for number, game in enumerate(games, 1)]
    header = list(dict.fromkeys(name for row in rows for name in row))
    if not steady and not any(tables.column_key(name).startswith("eta") for name in header):
        raise InputError(f"{path} has no eta. Give each game's initial distribution that name.")
    return tables.as_tsv([header, *([row.get(name) for name in header] for row in rows)])


def read_arrays(path: Path, data: bytes) -> dict[str, np.ndarray]:
    try:
        return dict(np.load(io.BytesIO(data), allow_pickle=False).items())
    except (ValueError, AttributeError, EOFError, OSError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is no archive of plain arrays. Write it with numpy.savez, and turn an array "
            "of objects, such as names from pandas, into text with .astype(str)."
        ) from None


def _parsed(path: Path, text: str) -> Any:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        try:
            return [json.loads(line) for line in text.splitlines() if line.strip()]
        except json.JSONDecodeError:
            raise InputError(f"{path}, line {error.lineno}: {error.msg}. Mend the JSON.") from None
    if not isinstance(content, dict):
        return content
    if {"columns", "data"} <= content.keys():  # this and the next two are ways of pandas
        return [dict(zip(content["columns"], row, strict=False)) for row in content["data"]]
    rows = [x for x in content.values() if isinstance(x, dict) and any(k[:3] == "eta" for k in x)]
    if len(rows) == len(content):
        return rows
    return content.get("games", content.get("data", content))


def _by_columns(
    path: Path, columns: dict[str, Any], inputs: Inputs, constants: list[str]
) -> list[dict[str, Any]]:
    """From a value for each game under each name. What is given once holds for all games."""
    nested = columns.pop("constants", {})
    listed = {}
    for name, values in (
        columns | (nested if isinstance(nested, dict) else {"constants": nested})
    ).items():
        is_vector = _width(name, inputs) not in (None, 1)
        if isinstance(values, dict) and not is_vector:  # pandas writes a column by its index
            values = list(values.values())
        each = isinstance(values, list) and not (
            is_vector and values and not isinstance(values[0], list | dict)
        )
        key = tables.column_key(name)
        used = key.startswith(
            ("eta", "kappa", *map(tables.column_key, inputs.entries))
        ) or key in map(tables.column_key, ("name", *constants))
        listed[name] = values if each and used else [values if used else "unused"]
    counts = sorted({len(values) for values in listed.values()} - {1})
    if len(counts) > 1:
        raise InputError(f"The arrays of {path} disagree on the number of games: {counts}.")
    games = range(counts[0] if counts else 1)
    return [{name: x[game % len(x)] for name, x in listed.items()} for game in games]


def _width(name: str, inputs: Inputs) -> int | None:
    """How many entries there are under this name, if it is that of a vector."""
    return inputs.entries.get(name, {"eta": inputs.d, "kappa": inputs.kappa_size}.get(name.lower()))


def _cells(
    path: Path, number: int, game: dict[str, Any], inputs: Inputs
) -> Iterator[tuple[str, Any]]:
    for name, value in game.items():
        size = _width(name, inputs)
        if isinstance(value, dict) and size is None:
            yield from _cells(path, number, value, inputs)
        elif isinstance(value, dict):
            yield from ((f"{name}_{key}", x) for key, x in value.items())
        elif isinstance(value, list) and size is not None:
            if len(value) != size:
                raise InputError(
                    f"{path}: {name} of game {number} has {len(value)} entries, and needs {size}."
                )
            labels = inputs.states if size == inputs.d else range(1, size + 1)
            yield from ((f"{name}_{label}", x) for label, x in zip(labels, value, strict=True))
        else:
            yield name, value[0] if isinstance(value, list) and len(value) == 1 else value
