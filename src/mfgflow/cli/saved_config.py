"""Which settings make a run what it is, and reading them back from a folder safely."""

import re
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import Any

from mfgflow.cli.arguments import CONFIG_MODULE, flatten
from mfgflow.errors import InputError
from mfgflow.storage import digest

INCIDENTAL = (
    "logger",
    "resume",
    "trust",
    "data.cache_dir",
    "data.check_uniqueness",
    "data.max_unconverged",
    "trainer.accelerator",
    "trainer.checkpoint_seconds",
    "trainer.devices",
    "trainer.enable_progress_bar",
    "trainer.num_nodes",
    "trainer.strategy",
    "trainer.threads",
)
"""Settings that change a run's results by rounding at most, and so may change when it resumes."""


def is_incidental(key: str) -> bool:
    return any(f"{key}.".startswith(f"{name}.") for name in INCIDENTAL)


def settings_of(config: dict[str, Any]) -> dict[str, Any]:
    """What decides the results, under dotted keys."""
    return {key: value for key, value in flatten(config).items() if not is_incidental(key)}


def settings_key(config: dict[str, Any]) -> str:
    plain = {k: float(v) if type(v) is int else v for k, v in settings_of(config).items()}
    return digest(plain)[:16]


def require_trusted(config: dict[str, Any], trusted: Iterable[str]) -> None:
    """A saved config may name only the classes that our own configs do, or that the user does."""
    allowed = set(trusted)
    for path in Path(str(resources.files(CONFIG_MODULE))).rglob("*.yaml"):
        allowed.update(re.findall(r"_target_: (\S+)", path.read_text(encoding="utf-8")))
    targets = [str(value) for key, value in flatten(config).items() if key.endswith("_target_")]
    if foreign := [target for target in targets if target not in allowed]:
        raise InputError(
            f"The run's config names {', '.join(foreign)}, and mfgflow never imports what a saved "
            f"file names. If that code is yours, add trust=[{','.join(foreign)}]."
        )
