"""Settings as format 1 spelled them, so that the runs of every release keep their keys."""

import re
from typing import Any

_LATER_DEFAULTS = (
    *(("init", None), ("target", "auto"), ("target", "u"), ("model.discount_rate", 0)),
    *(("data.n_corners", None), ("data.eta_weights", None), ("data.start_times", 33)),
    *(("planner", False), ("data.smoothness", None), ("network.implicit", None)),
    *(("data.adaptive", "auto"), ("model.weight_scale", None), ("model.min_length", None)),
    *(("model.max_wealth", None), ("solver.method", "auto"), ("network.anderson", 0)),
)
"""A key that format 1 lacks counts only where it is used."""
_ONCE_NUMBERS = {"network.depth": 2, "optimizer.finish.iterations": 16}
"""Formats 1 and 2 have these numbers where the default is auto, so auto takes their key. A run
records what it made of auto, which tells the two apart."""
_ONLY_DRAWN = r"model\.(positions|title)\b"
"""Format 1 lacks these keys of a graph. They never count, since only figures read them."""


def as_in_format_1(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings are under dotted keys."""
    settings = settings | {k: x for k, x in _ONCE_NUMBERS.items() if settings.get(k) == "auto"}
    if settings.get("model._target_") == "mfgflow.games.build_graph":
        settings = _graph_spelled_out(settings)
    if settings.get("model._target_") in ("mfgflow.games.build_graph", "mfgflow.games.Graph"):
        settings = {k: x for k, x in settings.items() if not re.match(_ONLY_DRAWN, k)}
    return {key: value for key, value in settings.items() if (key, value) not in _LATER_DEFAULTS}


def _graph_spelled_out(settings: dict[str, Any]) -> dict[str, Any]:
    """With the defaults of `build_graph` in the place of null, as format 1 has them."""
    is_grid = any(settings.get(f"model.{name}") is not None for name in ("rows", "columns"))
    defaults = {"layout": "grid" if is_grid else "ring", "nodes": 8, "rows": 3, "columns": 3}
    defaults["directed"] = False
    unset = {
        f"model.{name}": x for name, x in defaults.items() if settings.get(f"model.{name}") is None
    }
    names = "weights", "weight_column", "header", "format", "node_columns", "encoding"
    new = {(f"model.{name}", None) for name in names}
    return {key: x for key, x in (settings | unset).items() if x is not None or (key, x) not in new}
