"""Writing results as NumPy archives or tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import trange

from mfgflow.errors import InputError
from mfgflow.results import Results
from mfgflow.storage import replacing, require_writable
from mfgflow.tables import as_text, write_table

_PER_STATE = ("u", "mu")
_PER_GAME = ("exploitability", "converged", "iterations")


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".npz", ".csv", ".tsv"):
        raise InputError(f"The output {path} must end in .npz, .csv or .tsv.")
    require_writable(path)


def write_results(results: Results, file: str | Path, progress: bool = False) -> None:
    """Write .npz (no pickles), or .csv or .tsv with a row for each game, time and state."""
    path = Path(file).expanduser()
    check_output(path)
    present = (
        (name, getattr(results, name))
        for name in ("t", *_PER_STATE, *_PER_GAME, "rates", "control")
    )
    arrays: dict[str, Any] = {n: x.detach().cpu().numpy() for n, x in present if x is not None}
    if path.suffix.lower() == ".npz":
        arrays["states"] = np.array(results.states)
        if results.names:
            arrays["name"] = np.array(results.names)
        if "rates" in arrays:
            arrays["jumps"] = np.array(results.jumps)
        with replacing(path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **arrays)
        return
    header = ["game", "name", "t", "state", *(n for n in (*_PER_STATE, *_PER_GAME) if n in arrays)]
    header += [f"rate_to_{state}" for state in results.states if "rates" in arrays]
    write_table(path, header, _rows(results, arrays, progress))


def _rows(results: Results, arrays: dict[str, np.ndarray], progress: bool) -> Iterator[list[Any]]:
    states, times = [as_text(state) for state in results.states], arrays["t"].tolist()
    index = {state: i for i, state in enumerate(results.states)}
    ends = tuple([index[jump[end]] for jump in results.jumps] for end in (0, 1))
    for game in trange(
        len(results.u), desc="Writing", unit=" games", delay=1, disable=not progress
    ):
        name = as_text(results.names[game]) if results.names else ""
        scores = [arrays[key][game].item() for key in _PER_GAME if key in arrays]
        values = np.stack([arrays[key][game] for key in _PER_STATE if key in arrays], -1).tolist()
        for step, t in enumerate(times):
            rates = np.zeros((len(states), len(states) * ("rates" in arrays)))
            if rates.size:
                np.add.at(rates, ends, arrays["rates"][game, step])
            for state, own, leaving in zip(states, values[step], rates.tolist(), strict=True):
                yield [game + 1, name, t, state, *own, *scores, *leaving]
