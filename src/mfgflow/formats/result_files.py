"""Writing results as NumPy archives or tables, and reading steady states back."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import trange

from mfgflow.errors import InputError
from mfgflow.formats.game_records import read_arrays
from mfgflow.formats.tables import as_text, read_bytes, write_table
from mfgflow.formats.whole import replacing, require_writable

_PER_STATE = ("u", "mu")
_PER_GAME = ("exploitability", "converged", "iterations")
_LAST = ("status", "mixed", "error_estimate", "solved")
"""After the rates, so that the columns of format 1 keep their places."""
_COSTS = ("social_cost", "ergodic_cost")
"""These, q and the method come after U, so that the columns of earlier formats keep theirs."""


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".csv", ".tsv"):
        raise InputError(f"The output {path} must end in .npz, .csv or .tsv.")
    require_writable(path)


def write(
    path: Path,
    arrays: dict[str, Any],
    states: list[str],
    jumps: list[tuple[str, str]],
    names: list[str],
    progress: bool,
) -> None:
    """Write the arrays of docs/formats.md, with the names of the states, jumps and games."""
    check_output(path)
    if path.suffix.lower() == ".npz":
        labels = {"states": states, "name": names, "jumps": jumps if "rates" in arrays else []}
        arrays = arrays | {key: np.array(values) for key, values in labels.items() if values}
        with replacing(path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **arrays)
        return
    header = ["game", "name", "t", "state", *(n for n in (*_PER_STATE, *_PER_GAME) if n in arrays)]
    header += [f"rate_to_{state}" for state in states if "rates" in arrays]
    header += [name for name in (*_LAST, "U", *_COSTS) if name in arrays]
    header += [f"q_{x + 1}" for x in range(arrays["q"].shape[2])] if "q" in arrays else []
    header += ["method"] * ("method" in arrays)
    write_table(path, header, _rows(arrays, states, jumps, names, progress))


def read_steady_states(path: Path) -> dict[str, np.ndarray]:
    arrays = read_arrays(path, read_bytes(path))
    if not arrays.keys() >= {"steady", "t", "states", "u", "mu", "converged"}:
        raise InputError(
            f"{path} holds no steady state. Write one with stationary=true output={path.name}."
        )
    return arrays


def _rows(
    arrays: dict[str, np.ndarray],
    states: list[str],
    jumps: list[tuple[str, str]],
    names: list[str],
    progress: bool,
) -> Iterator[list[Any]]:
    index = {state: i for i, state in enumerate(states)}
    ends = tuple([index[jump[end]] for jump in jumps] for end in (0, 1))
    states, times = [as_text(state) for state in states], arrays["t"].tolist()
    games = len(arrays["u"])
    for game in trange(games, desc="Writing", unit=" games", delay=1, disable=not progress):
        name = as_text(names[game]) if names else ""
        scores = [arrays[key][game].item() for key in _PER_GAME if key in arrays]
        last = [arrays[key][game].item() for key in _LAST if key in arrays]
        costs = [arrays[key][game].item() for key in _COSTS if key in arrays]
        method = [arrays["method"][game].item()] if "method" in arrays else []
        values = np.stack([arrays[key][game] for key in _PER_STATE if key in arrays], -1).tolist()
        for step, t in enumerate(times):
            rates = np.zeros((len(states), len(states) * ("rates" in arrays)))
            if rates.size:
                np.add.at(rates, ends, arrays["rates"][game, step])
            q = arrays["q"][game, step].tolist() if "q" in arrays else []
            for x, (state, leaving) in enumerate(zip(states, rates.tolist(), strict=True)):
                field = [arrays["U"][game, step, x].item()] if "U" in arrays else []
                first = game + 1, name, t, state, *values[step][x], *scores
                yield [*first, *leaving, *last, *field, *costs, *q, *method]
