"""A run's saved config as the base of a new one, without trusting what it names."""

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Override

from mfgflow.config.compose import configs_folder
from mfgflow.errors import InputError
from mfgflow.runs.run_folder import RunFolder
from mfgflow.runs.settings import PYTHON_ONLY, flatten

PRIMARY = "saved_run"
_GROUPS = (
    *("terminal_cost", "model", "solver", "data", "network", "trainer", "optimizer"),
    *("scheduler", "loss", "logger"),
)
_HARMLESS = re.compile(
    r"(torch\.nn|torch\.nn\.modules\.loss)\.\w+Loss"
    r"|(torch\.optim|lightning\.pytorch\.callbacks)(\.[a-z]\w*)?\.[A-Z]\w+"
    r"|mfgflow\.(games|training\.tracking)\.[A-Z]\w+"
)
"""Losses, optimizers, schedulers and callbacks of the libraries, and classes of our own."""
_LINKS = (
    ("data", "seed", "seed"),
    ("scheduler", "max_lr", "optimizer.lr"),
    ("network", "steps", "solver.steps"),
)
"""The interpolations of conf/, which a saved config has lost: (group, key, what it follows)."""


def foreign_targets(config: Any) -> list[str]:
    """The `_target_` names in a config that our own configs do not offer."""
    ours = set()
    for path in configs_folder().rglob("*.yaml"):
        ours.update(re.findall(r"_target_: ([\w.]+)", path.read_text(encoding="utf-8")))
    targets = dict.fromkeys(_targets(config))
    return [target for target in targets if target not in ours and not _HARMLESS.fullmatch(target)]


def require_trusted(config: dict[str, Any], trusted: Iterable[str]) -> None:
    if "${" in str(config):
        raise InputError("The run's config has an interpolation, so it was edited. Put in a value.")
    foreign = foreign_targets(config)
    if missing := [target for target in foreign if target not in trusted]:
        raise InputError(
            f"The run's config names {', '.join(missing)}, and mfgflow never imports what a saved "
            f"file names. If that code is yours, add trust=[{','.join(foreign)}]."
        )


def store_as_primary(
    folder: RunFolder, overrides: Sequence[Override], resumes: bool
) -> dict[str, Any]:
    """Make the run's config Hydra's config `PRIMARY`, so that overrides apply as they always do.
    A group that they choose loses its saved section. Returns what is used of the config."""
    config = {"target": "u"} | folder.config() | {"resume": None, "rerun": None, "trust": []}
    replaced = {override.key_or_group for override in overrides}
    if not resumes:  # Earlier formats drew no game adaptively, which a resumed run sees by itself.
        config["data"].setdefault("adaptive", 0)
    if "experiment" in replaced:
        raise InputError("An experiment would replace the saved config. Give one or the other.")
    if "model" in replaced:  # a model brings its terminal cost, and has other constants
        config.pop("terminal_cost", None)
        config.pop("vary", None)
    config.pop("hydra", None)
    config.pop("defaults", None)
    used = {key: value for key, value in config.items() if key not in replaced & set(_GROUPS)}
    for key in (key for key in used if PYTHON_ONLY in str(used[key])):
        raise InputError(
            f"{folder.path} was made in Python, and a config cannot describe its {key}. Call "
            "mfgflow.train again."
        )
    values, primary = flatten(config), copy.deepcopy(config)
    for group, key, source in _LINKS:
        if f"{group}.{key}" in values and values[f"{group}.{key}"] == values.get(source):
            primary[group][key] = f"${{oc.select:{source},{values[source]}}}"
    if values.get("data.times") == values.get("solver.steps", -2) + 1:
        primary["data"]["times"] = "${mfgflow.grid_times:${oc.select:solver.steps,100}}"
    saved = [g for g in _GROUPS if g not in replaced and (g in config or g != "terminal_cost")]
    defaults = ["train", "_self_", *({f"override /{group}": None} for group in saved)]
    ConfigStore.instance().store(PRIMARY, {"defaults": defaults, **{k: primary[k] for k in used}})
    return used


def _targets(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and "_target_" in value:
        yield str(value["_target_"])
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _targets(item)
