"""Settings that Hydra accepts, and that nothing would read."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from mfgflow.errors import suggest, warn
from mfgflow.runs.settings import flatten

_OPERATOR = ("run", "game", "terminal_cost", "network")
_GAMES = ("eta", "kappa", "constants", "input", "encoding", "times", "rates", "control")
_GAMES_OUT = (*_GAMES, "output", "figure", "view", "at", "device")
READ = {
    "train": (
        *("model", "terminal_cost", "vary", "solver", "data", "network", "trainer", "optimizer"),
        *("scheduler", "loss", "logger", "callbacks", "seed", "check_game", "target", "planner"),
        *("init", "resume", "rerun", "trust"),
    ),
    "solve": (
        *(*_GAMES_OUT, "model", "terminal_cost", "vary", "solver", "check_game"),
        *("start", "equilibria", "starts", "planner", "stationary"),
    ),
    "predict": (*_GAMES_OUT, *_OPERATOR, "mu", "exploitability", "tolerance"),
    "evaluate": (*_OPERATOR, "n_test", "seed", "output", "cache_dir", "device"),
    "report": ("sweep", "output"),
}
"""The keys at the top of its config that each command reads."""
_ELSEWHERE = {
    **dict.fromkeys(("ckpt_path", "checkpoint", "ckpt"), "Use resume=RUN, or init=RUN."),
    **dict.fromkeys(("learning_rate",), "Did you mean 'optimizer.lr'?"),
    **{
        name: f"Did you mean '+trainer.{name}'?"
        for name in ("precision", "max_steps", "max_time", "fast_dev_run", "profiler")
    },
}
"""Habits from other projects."""


def nearest_key(key: str, keys: Iterable[str]) -> str:
    """A sentence on the setting that was probably meant."""
    section, _, last = key.rpartition(".")
    known = [name for name in keys if section.startswith("hydra") or not name.startswith("hydra")]
    if section in known:
        parts = (name.rpartition(".") for name in known if "._" not in name)
        return suggest(last, [own for outer, _, own in parts if outer == section], f"{section}.")
    if section == "model" and "constants" in known:
        return f"A constant that the operator was trained to vary is set by +constants.{last}=..."
    near = [name for name in known if name.rpartition(".")[2] == last]
    return f"Did you mean '{near[0]}'?" if near else _ELSEWHERE.get(key) or suggest(key, known)


def warn_of_unread(command: str, config: DictConfig) -> None:
    """Warn of each key that the command does not read, unless something interpolates it."""
    raw: Any = OmegaConf.to_container(config)
    unread = {key: raw[key] for key in raw if key not in (*READ[command], "hydra")}
    known = flatten({key: raw[key] for key in raw if key in READ[command]}, sections=True)
    raw.get("hydra", {}).pop("overrides", None)
    references = re.findall(r"\$\{\s*(?:oc\.[\w.]+:\s*)?\.*([\w.]+)", str(raw))
    for key in flatten(unread):
        if not any(f"{key}.".startswith(f"{x}.") or x.startswith(f"{key}.") for x in references):
            warn(f"Nothing reads the setting '{key}'. {nearest_key(key, known)}")


def idle_in_training(config: DictConfig, multirun: bool) -> Iterator[tuple[str, str]]:
    if multirun:
        yield "hydra.run", "this is a sweep, whose folder is hydra.sweep.dir"
    else:
        for name in (
            "hydra.sweep",
            "hydra.sweeper",
            "hydra/sweeper",
            "hydra.launcher",
            "hydra/launcher",
        ):
            yield name, "this is no sweep; -m makes it one"
    if config.get("resume") is None and config.get("rerun") is None:
        yield "trust", "no saved config is read"
