"""Which labels stand for the entries of eta or kappa: those of a file's header, or of pandas."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats.tables import column_key


class Inputs(Protocol):
    """What a table of games must hold. A family's `Domain` says that."""

    @property
    def states(self) -> list[str]: ...
    @property
    def d(self) -> int: ...
    @property
    def kappa_size(self) -> int: ...
    @property
    def vary(self) -> Mapping[str, Any]: ...
    @property
    def entries(self) -> Mapping[str, int]: ...


def order_of(
    source: object, labels: list[str], stem: str, size: int, states: list[str]
) -> list[int] | None:
    """The position of each entry among labels such as eta_S, eta_1 or eta_0; None if none fit."""
    keys = [column_key(label) for label in labels]
    by_state = [[f"{stem}_{state}" for state in states]] if size == len(states) else []
    numbered = [[f"{stem}_{x + first}" for x in range(size)] for first in (1, 0)]
    for names in [*by_state, *numbered, *([[stem]] if size == 1 else [])]:
        if sorted(map(column_key, names)) != sorted(keys):
            continue
        if by_state and names is not by_state[0]:
            _check_numbering(source, names, by_state[0], all(map(str.isdecimal, states)))
        if len(places := {key: place for place, key in enumerate(keys)}) == size:
            return [places[column_key(name)] for name in names]
        if sorted(names) == sorted(labels):  # states may differ in case or punctuation alone
            return [labels.index(name) for name in names]
    return None


def _check_numbering(source: object, numbered: list[str], named: list[str], in_order: bool) -> None:
    places = {name: place for place, name in enumerate(named)}
    for place, name in enumerate(numbered):
        if places.get(name, place) != place:
            if not in_order:
                raise InputError(
                    f"{source}: {name} could count the states, or name one. Name them all: "
                    f"{abridge(named)}."
                )
            first = named[0].partition("_")[2]
            warn(f"{source}: its numbers count the states; {numbered[0]} is the state {first}.")
            return


def by_label(stem: str, value: Any, size: int, states: list[str]) -> Any:
    """A mapping or a pandas object as plain values in the order of the states."""
    if isinstance(value, Mapping):
        labels, values = list(value), list(value.values())
    elif hasattr(value, "iloc") and (size > 1 or value.ndim == 2):
        labels = list(value.columns if value.ndim == 2 else value.index)
        values = list(value.to_numpy().T)
    else:
        return value
    if labels == list(range(size)) and not isinstance(value, Mapping):  # pandas' own numbers
        return value
    texts = [str(label) for label in labels]
    full = [
        x if column_key(x).startswith(stem) and x not in states else f"{stem}_{x}" for x in texts
    ]
    order = order_of(stem, full, stem, size, states)
    if order is not None:
        ordered = [values[place] for place in order]
        return list(zip(*ordered, strict=True)) if np.ndim(ordered[0]) else ordered
    if size > 1 and (isinstance(value, Mapping) or set(texts) & set(states)):
        raise InputError(
            f"{stem} has the labels {abridge(texts)}; the states are {abridge(states)}."
        )
    if size == len(states):
        warn(f"The labels of {stem} are no states, so they are taken as {abridge(states)}.")
    return value


def in_order_of(first: Any, value: Any, size: int) -> Any:
    """The rows of a pandas object in the order of those of the table `first`, by their labels."""
    if not (
        hasattr(first, "columns") and hasattr(value, "iloc") and (value.ndim == 2 or size == 1)
    ):
        return value
    same = (
        first.index.is_unique and len(first) == len(value) and set(first.index) == set(value.index)
    )
    return value.loc[first.index] if same else value
