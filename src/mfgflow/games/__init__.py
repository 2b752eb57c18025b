"""What a game is, the built-in games, and families of them."""

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.checker import Findings, check_game
from mfgflow.games.family import Family
from mfgflow.games.library.beach_bar import BeachBar
from mfgflow.games.library.corruption import Corruption
from mfgflow.games.library.cybersecurity import Cybersecurity
from mfgflow.games.library.epidemic import Epidemic
from mfgflow.games.library.graph import Graph, build_graph
from mfgflow.games.library.herding import Herding
from mfgflow.games.library.lockdown import Lockdown
from mfgflow.games.library.quadratic import Quadratic
from mfgflow.games.library.sis import SIS
from mfgflow.games.library.vaccination import Vaccination
from mfgflow.games.terminal import (
    Conformity,
    Infection,
    Linear,
    LinearCongestion,
    TerminalCost,
    Zero,
)

__all__ = [
    "BeachBar",
    "Conformity",
    "Constant",
    "Corruption",
    "Cybersecurity",
    "Epidemic",
    "Family",
    "Findings",
    "Game",
    "Graph",
    "Herding",
    "Infection",
    "Linear",
    "LinearCongestion",
    "Lockdown",
    "Quadratic",
    "SIS",
    "TerminalCost",
    "Vaccination",
    "Zero",
    "build_graph",
    "check_game",
    "stack",
]
