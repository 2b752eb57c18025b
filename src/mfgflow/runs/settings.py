"""Which settings of a config make a run what it is."""

import re
from typing import Any

from mfgflow.formats.whole import digest

PYTHON_ONLY = "_python_only_"
"""Marks what could not be written down whole, so that only Python can make that run again."""
INCIDENTAL = (
    *("check_game", "logger", "rerun", "resume", "trust"),
    *(f"data.{name}" for name in ("cache_dir", "check_uniqueness", "max_unconverged", "workers")),
    *(f"trainer.{name}" for name in ("accelerator", "devices", "num_nodes", "strategy", "threads")),
    *(f"trainer.{name}" for name in ("checkpoint_seconds", "detect_anomaly", "profiler")),
    *(f"trainer.enable_{name}" for name in ("model_summary", "progress_bar")),
    *(f"trainer.{name}" for name in ("log_every_n_steps", "num_sanity_val_steps")),
)
"""Settings that change a run's results by rounding at most, and so may change when it resumes."""
_AS_IN_FORMAT_1 = (
    *(("init", None), ("target", "auto"), ("target", "u"), ("model.discount_rate", 0)),
    *(("data.n_corners", None), ("data.eta_weights", None), ("data.start_times", 33)),
    *(("planner", False), ("data.smoothness", None), ("network.implicit", None)),
    *(("data.adaptive", "auto"), ("model.weight_scale", None), ("model.min_length", None)),
    *(("model.max_wealth", None), ("solver.method", "auto")),
)
"""A key that format 1 lacks counts only where it is used, so that its runs keep their keys."""
_ONCE_NUMBERS = {"network.depth": 2, "optimizer.finish.iterations": 16}
"""Formats 1 and 2 have these numbers where the default is auto, so auto takes their key. A run
records what it made of auto, which tells the two apart."""
_ONLY_DRAWN = r"model\.(positions|title)\b"


def settings_of(config: dict[str, Any]) -> dict[str, Any]:
    """What decides the results, under dotted keys."""
    settings = {
        key: value
        for key, value in flatten(config).items()
        if not any(f"{key}.".startswith(f"{name}.") for name in INCIDENTAL)
    }
    settings |= {key: x for key, x in _ONCE_NUMBERS.items() if settings.get(key) == "auto"}
    if settings.get("model._target_") == "mfgflow.games.build_graph":
        settings = _graph_spelled_out(settings)
    if settings.get("model._target_") in ("mfgflow.games.build_graph", "mfgflow.games.Graph"):
        settings = {k: x for k, x in settings.items() if not re.match(_ONLY_DRAWN, k)}
    return {key: value for key, value in settings.items() if (key, value) not in _AS_IN_FORMAT_1}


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


def settings_key(config: dict[str, Any]) -> str:
    plain = {k: float(v) if type(v) is int else v for k, v in settings_of(config).items()}
    return digest(plain)[:16]


def flatten(config: dict[str, Any], prefix: str = "", sections: bool = False) -> dict[str, Any]:
    """Values under dotted keys; with `sections`, the groups of values too."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.", sections)
        if sections or not isinstance(value, dict):
            flat[f"{prefix}{key}"] = value
    return flat
