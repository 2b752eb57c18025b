"""Solve families of finite-state mean-field games, and learn their flow maps.

Names load on first use, so that a command's `--help` does not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfgflow.analysis.animation import animate as animate
    from mfgflow.analysis.figures import plot as plot
    from mfgflow.data.module import GamesDataModule as GamesDataModule
    from mfgflow.errors import ConvergenceError as ConvergenceError
    from mfgflow.errors import InputError as InputError
    from mfgflow.errors import MfgflowError as MfgflowError
    from mfgflow.errors import MfgflowWarning as MfgflowWarning
    from mfgflow.games import Actions as Actions
    from mfgflow.games import Constant as Constant
    from mfgflow.games import Game as Game
    from mfgflow.games import Population as Population
    from mfgflow.games import Vector as Vector
    from mfgflow.games import stack as stack
    from mfgflow.model.checker import check_game as check_game
    from mfgflow.operator import Operator as Operator
    from mfgflow.operator import load as load
    from mfgflow.players import simulate as simulate
    from mfgflow.results import Results as Results
    from mfgflow.results import write_results as write_results
    from mfgflow.solver.equilibrium import equilibria as equilibria
    from mfgflow.solver.equilibrium import solve as solve
    from mfgflow.solver.steady.stationary import stationary as stationary
    from mfgflow.training.module import FlowMapModule as FlowMapModule
    from mfgflow.training.plan import Run as Run
    from mfgflow.training.run import train as train

_MODULES = {
    "analysis.figures": ["plot"],
    "analysis.animation": ["animate"],
    "errors": ["ConvergenceError", "InputError", "MfgflowError", "MfgflowWarning"],
    "games": ["Actions", "Constant", "Game", "Population", "Vector", "stack"],
    "model.checker": ["check_game"],
    "operator": ["Operator", "load"],
    "players": ["simulate"],
    "results": ["Results", "write_results"],
    "solver": ["equilibria", "solve"],
    "solver.steady.stationary": ["stationary"],
    "training.plan": ["Run"],
    "training.run": ["train"],
}
_WITH_LIGHTNING = {"GamesDataModule": "data.module", "FlowMapModule": "training.module"}
"""Left out of `__all__`, so that `from mfgflow import *` does not load Lightning."""
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)
_HOMES |= _WITH_LIGHTNING


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mfgflow' has no attribute '{name}'")
    return getattr(import_module(f"mfgflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
