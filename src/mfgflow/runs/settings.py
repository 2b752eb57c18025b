"""Which settings of a config make a run what it is."""

from typing import Any

from mfgflow.formats.whole import digest
from mfgflow.runs.earlier_settings import as_in_format_1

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


def settings_of(config: dict[str, Any]) -> dict[str, Any]:
    """What decides the results, under dotted keys."""
    settings = {
        key: value
        for key, value in flatten(config).items()
        if not any(f"{key}.".startswith(f"{name}.") for name in INCIDENTAL)
    }
    return as_in_format_1(settings)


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
