"""What every reader of a graph gives, whatever its format."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mfgflow.errors import InputError
from mfgflow.formats.tables import parse_number

MAX_NODES, MAX_EDGES = 10_000, 1_000_000
Positions = dict[str, list[float]]
"""The x and y of each node."""


@dataclass
class Edges:
    """A graph as its source states it."""

    pairs: list[tuple[str, str]]
    columns: dict[str, list[Any]] = field(default_factory=dict)
    """What could be a weight, by name, with a value for each pair."""
    nodes: list[str] | None = None
    """All nodes, if the source lists them."""
    directed: bool | None = None
    """None if the source does not say."""
    one_way: list[bool] | None = None
    """For each pair, where the source has edges of both kinds."""
    is_mirrored: bool = False
    """Whether the source also states the reverse of each pair, as a symmetric matrix does."""
    source: str = "The graph"
    """What messages call it."""
    file_name: str | None = None
    positions: Positions | None = None
    doubt: str | None = None
    """Why the user must say whether the edges are directed."""

    def state_direction(self, directed: bool) -> None:
        self.directed, self.doubt = directed, None


def columns_of(records: list[Mapping[Any, Any]]) -> dict[str, list[Any]]:
    """An edge without a `weight` has 1, as networkx and Gephi take it."""
    names = dict.fromkeys(name for record in records for name in record)
    return {
        str(name): [record.get(name, 1 if name == "weight" else None) for record in records]
        for name in names
        if str(name).lower() not in ("id", "key", "label", "networkx_key")
    }


def require_size(source: object, nodes: int = 0, edges: int = 0) -> None:
    for count, most, what in ((nodes, MAX_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if count > most:
            raise InputError(
                f"{source} has {count:,} {what}, and a game can have {most:,}. Take a part of it."
            )


def spelled(node: object) -> str:
    """Unicode can write an accent in two ways, which name the same node."""
    return unicodedata.normalize("NFC", str(node))


def require_no_twins(source: object, nodes: Iterable[str]) -> None:
    """Two names that differ only in case, in a last dot or in leading zeros could be one node."""
    seen: dict[str, str] = {}
    for node in nodes:
        key = unicodedata.normalize("NFKC", node).casefold().strip().removesuffix(".")
        key = key.lstrip("0") if key.isdecimal() else key
        if (first := seen.setdefault(key, node)) != node:
            raise InputError(
                f"{source} has both '{first}' and '{node}'. Spell one node one way, or rename one."
            )


def as_number(value: Any) -> float:
    """NaN for what is no number."""
    if isinstance(value, str):
        return (parse_number(value) or [math.nan])[0]
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan
