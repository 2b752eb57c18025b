"""What a user writes or picks: `Game`, the terminal costs, and the built-in games.

`Family`, `Findings` and `check_game` are offered here too. They belong to `mfgflow.model`, which
is built on this package, so they load on first use.
"""

from importlib import import_module
from typing import Any

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.constants import Vector
from mfgflow.games.controls import Actions
from mfgflow.games.grid import Grid
from mfgflow.games.library.age_epidemic import AgeEpidemic
from mfgflow.games.library.beach_bar import BeachBar
from mfgflow.games.library.charging import Charging
from mfgflow.games.library.corruption import Corruption
from mfgflow.games.library.crowd import Crowd
from mfgflow.games.library.cybersecurity import Cybersecurity
from mfgflow.games.library.epidemic import Epidemic
from mfgflow.games.library.graph import Graph, build_graph
from mfgflow.games.library.herding import Herding
from mfgflow.games.library.lockdown import Lockdown, LockdownSchedule
from mfgflow.games.library.quadratic import Quadratic
from mfgflow.games.library.savings import Pension, Savings
from mfgflow.games.library.sis import SIS
from mfgflow.games.library.vaccination import Vaccination
from mfgflow.games.populations import Population
from mfgflow.games.terminal import (
    Conformity,
    Infection,
    Linear,
    LinearCongestion,
    TerminalCost,
    Zero,
)

__all__ = [
    "Actions",
    "AgeEpidemic",
    "BeachBar",
    "Charging",
    "Conformity",
    "Constant",
    "Corruption",
    "Crowd",
    "Cybersecurity",
    "Epidemic",
    "Family",
    "Findings",
    "Game",
    "Graph",
    "Grid",
    "Herding",
    "Infection",
    "Linear",
    "LinearCongestion",
    "Lockdown",
    "LockdownSchedule",
    "Pension",
    "Population",
    "Quadratic",
    "SIS",
    "Savings",
    "TerminalCost",
    "Vaccination",
    "Vector",
    "Zero",
    "build_graph",
    "check_game",
    "stack",
]
_IN_MODEL = {"Family": "family", "Findings": "checker", "check_game": "checker"}


def __getattr__(name: str) -> Any:
    if name not in _IN_MODEL:
        raise AttributeError(f"module 'mfgflow.games' has no attribute '{name}'")
    return getattr(import_module(f"mfgflow.model.{_IN_MODEL[name]}"), name)
