"""What a game is, the built-in games, and families of them."""

from mfgflow.games.base import Constant, Game, stack
from mfgflow.games.checker import Findings, check_game
from mfgflow.games.family import Family
from mfgflow.games.library.cybersecurity import Cybersecurity
from mfgflow.games.library.epidemic import Epidemic
from mfgflow.games.library.graph import Graph, build_graph
from mfgflow.games.library.quadratic import Quadratic
from mfgflow.games.terminal import Infection, Linear, LinearCongestion, TerminalCost, Zero

__all__ = [
    "Constant",
    "Cybersecurity",
    "Epidemic",
    "Family",
    "Findings",
    "Game",
    "Graph",
    "Infection",
    "Linear",
    "LinearCongestion",
    "Quadratic",
    "TerminalCost",
    "Zero",
    "build_graph",
    "check_game",
    "stack",
]
