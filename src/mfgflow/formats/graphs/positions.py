"""The coordinates of a graph's nodes: from their attributes, or from a table of their own."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats import tables
from mfgflow.formats.graphs.edges import Positions, as_number, spelled
from mfgflow.formats.tables import column_key, node_name, parse_number

_AXES = (("x", "y"), ("xcoord", "ycoord"), ("easting", "northing"))
_DEGREES = (("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("longitude", "latitude"))
_NODE_COLUMNS = ("node", "nodeid", "id", "name", "osmid", "vertex", "label", "state", "")


def positions_of_nodes(
    nodes: Iterable[tuple[Any, Mapping[str, Any]]], in_degrees: bool
) -> Positions | None:
    """Those in the attributes of a networkx graph's nodes, if every node has some."""
    found = {}
    for node, attributes in nodes:
        own = {column_key(str(k)): x for k, x in {**_styled(attributes), **attributes}.items()}
        axes = _axes_among(own)
        point = _point([own[x] for x in axes] if axes else own.get("pos"))
        if point is None:
            return None
        found[str(node)], in_degrees = point, in_degrees or axes in _DEGREES
    return _projected(found) if in_degrees else found


def _styled(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """GEXF and GML keep a node's position with its style."""
    viz = attributes.get("viz")
    style = viz.get("position") if isinstance(viz, dict) else attributes.get("graphics")
    return style if isinstance(style, dict) else {}


def read_positions(
    file: str | Path, nodes: Sequence[str], encoding: str | None = None
) -> Positions:
    """From a table with a node a row, under a header such as node,x,y. TNTP's node file is one."""
    path = Path(file).expanduser()
    text = tables.decode(path, tables.read_bytes(path), encoding, "model.encoding")
    if markup := tables.markup_of(text):
        raise InputError(
            f"{path} is {markup}, which is not read for positions. Give a table with a header such "
            "as node,x,y or node,lon,lat, or a TNTP node file."
        )
    table = _table(path, re.sub(r"[ \t]*;[ \t]*(?![^\r\n])", "", text))  # TNTP ends each row so.
    if any(table.keys.count(axis) > 1 for axis in table.axes):
        raise InputError(f"{path} has several columns {' or '.join(table.axes)}. Keep one.")
    found = _rows_of_nodes(path, table, nodes)
    return _projected(found) if table.axes in _DEGREES else found


def checked_positions(given: Any, nodes: Sequence[str]) -> Positions:
    """Those of these nodes, from a file, a mapping of nodes to (x, y), or an array (nodes, 2)."""
    if isinstance(given, str | Path):
        given = read_positions(given, nodes)
    elif hasattr(given, "to_csv"):
        given = positions_of_nodes(given.to_dict("index").items(), False) or {}
    elif not isinstance(given, Mapping):
        if not hasattr(given, "__len__") or len(given) != len(nodes):
            raise InputError(f"positions must give (x, y) for each of the {len(nodes)} nodes.")
        given = dict(zip(nodes, given, strict=True))
    known = {spelled(node): point for node, point in given.items()}
    points = {node: _point(known.get(spelled(node))) for node in nodes}
    if missing := [node for node, point in points.items() if point is None]:
        raise InputError(f"positions has no x and y for the node(s) {abridge(missing)}. Add them.")
    return {node: point for node, point in points.items() if point is not None}


@dataclass
class _Table:
    keys: list[str]
    axes: tuple[str, str]
    body: list[tables.Row]

    def full_rows(self) -> int:
        """How many have a number in every column."""
        return sum(len(x) == len(self.keys) and all(map(parse_number, x)) for _, x in self.body)


def _table(path: Path, text: str) -> _Table:
    """Tabs may mark empty cells, or only line the columns up, so the fullest reading wins."""
    headed = [table for x in tables.SEPARATORS if (table := _with_header(path, text, x))]
    found = headed or [table for x in tables.SEPARATORS if (table := _bare(path, text, x))]
    if not found:
        raise InputError(f"{path} has no header such as node,x,y or node,lon,lat. Add one.")
    if not headed and ".tntp" not in path.name.lower():
        warn(f"{path} has no header, so its columns are read as node, x and y.")
    return max(found, key=_Table.full_rows)


def _with_header(path: Path, text: str, separator: str) -> _Table | None:
    for line, header in tables.first_rows(text, separator):
        keys = [column_key(name) for name in header[header[0] in ("#", "%", "~") :]]
        keys = [re.sub(r"^(stop|node)(?=l[aon]|[xy]$)", "", key) for key in keys]
        if (axes := _axes_among(keys)) and len(keys) > 2:
            rows = (row for row in tables.rows(path, text, separator) if row[0] > line)
            body = [x for x in rows if len(x[1]) == len(keys) or not tables.is_comment(x[1][0])]
            return _Table(keys, axes, body)
    return None


def _bare(path: Path, text: str, separator: str) -> _Table | None:
    """One that starts with a node and two numbers, after any comments and TNTP's metadata."""
    rows = (cells for _, cells in tables.first_rows(text, separator))
    first = next((x for x in rows if not x[0].startswith(("#", "%", "~", "<"))), [])
    if _point(first[1:]) is None:
        return None
    return _Table(["node", "x", "y"], ("x", "y"), [*tables.rows(path, text, separator)])


def _node_column(path: Path, table: _Table, nodes: Sequence[str]) -> int:
    """The one that holds the most nodes. Where several do, the header must tell."""
    keys, axes, body = table.keys, table.axes, table.body
    wanted, others = {*map(spelled, nodes)}, [x for x, key in enumerate(keys) if key not in axes]
    held = {
        x: len(wanted & {spelled(node_name(row[x])) for _, row in body if x < len(row)})
        for x in others
    }
    best = [x for x in others if held[x] == max(held.values())]
    named = [x for name in _NODE_COLUMNS for x in best if keys[x] == name]
    if len(best) > 1 and not named:
        raise InputError(f"{path} does not say which column names the nodes. Head it with node.")
    return (named or best)[0]


def _rows_of_nodes(path: Path, table: _Table, nodes: Sequence[str]) -> Positions:
    columns = [_node_column(path, table, nodes), *map(table.keys.index, table.axes)]
    wanted, found = {*map(spelled, nodes)}, Positions()
    for line, cells in table.body:
        node, *values = (cells[x] if x < len(cells) else "" for x in columns)
        if spelled(node_name(node)) not in wanted:
            continue
        # A number beyond the last heading shows that the cells have shifted.
        point = None if any(map(parse_number, cells[len(table.keys) :])) else _point(values)
        if point is None or found.setdefault(node_name(node), point) != point:
            raise InputError(
                f"{path}, line {line}: expected a new node and two numbers in "
                f"{len(table.keys)} columns, but found {abridge(cells)}. Mend it."
            )
    return found


def _axes_among(keys: Any) -> tuple[str, str] | None:
    return next((axes for axes in (*_AXES, *_DEGREES) if all(x in keys for x in axes)), None)


def _point(values: Any) -> list[float] | None:
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != 2:
        return None
    point = [as_number(x) for x in values]
    return point if all(map(math.isfinite, point)) else None


def _projected(degrees: Positions) -> Positions:
    """A degree of longitude is shorter than one of latitude, by the cosine of the latitude."""
    if any(abs(y) > 90 for _, y in degrees.values()):
        raise InputError("A latitude lies beyond 90 degrees. Swap it with the longitude.")
    longitudes = [x for x, _ in degrees.values()]
    if longitudes and min(map(abs, longitudes)) > 90 and min(longitudes) < 0 < max(longitudes):
        # The map lies across the date line.
        degrees = {node: [x % 360, y] for node, (x, y) in degrees.items()}
    latitude = sum(y for _, y in degrees.values()) / max(1, len(degrees))
    return {node: [x * math.cos(math.radians(latitude)), y] for node, (x, y) in degrees.items()}
