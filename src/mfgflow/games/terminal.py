"""Families of terminal costs, each with the interval from which kappa is drawn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_number
from mfgflow.games.base import Game, stack
from mfgflow.games.defaults import ClassDefaults


@dataclass(kw_only=True)
class TerminalCost(ClassDefaults, ABC):
    """g_kappa(x, mu). Every entry of kappa is drawn from [low, high]."""

    low: float = 0.0
    high: float = 1.0

    symmetric: ClassVar[bool] = False
    """Whether kappa has an entry for each state (or none), and all states are treated alike."""

    def __post_init__(self) -> None:
        require_number("low", self.low)
        require_number("high", self.high, at_least=self.low)

    def size(self, game: Game) -> int:
        """The length k of kappa. Raises `InputError` if this cost does not fit the game."""
        return len(game.states)

    @abstractmethod
    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        """The cost (d, games, 1), from kappa (k, games, 1) and mu (d, games, 1)."""


class LinearCongestion(TerminalCost):
    """kappa(x) + mu(x)."""

    symmetric = True

    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        return kappa + mu


class Linear(TerminalCost):
    """kappa(x)."""

    symmetric = True

    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        return kappa


@dataclass(kw_only=True)
class Infection(TerminalCost):
    """One kappa, paid in the game's infected states."""

    high: float = 10.0

    def size(self, game: Game) -> int:
        if not game.infected or callable(game.infected):
            raise InputError(
                f"terminal_cost=infection does not fit {type(game).__name__}, which has no "
                "infected states. Choose linear, linear_congestion or zero."
            )
        return 1

    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        return stack(*(kappa[0] if state in game.infected else 0.0 for state in game.states))


@dataclass(kw_only=True)
class Conformity(TerminalCost):
    """-x (M + kappa), where the states are opinions x from -1 to 1 and M is their mean.

    With kappa above 1 the bias outweighs any majority.
    """

    low: float = 1.1
    high: float = 2.0

    def size(self, game: Game) -> int:
        return 1

    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        x = torch.linspace(-1, 1, len(mu), dtype=mu.dtype, device=mu.device)[:, None, None]
        return -x * ((x * mu).sum(0) + kappa)


class Zero(TerminalCost):
    """No terminal cost, and no kappa."""

    symmetric = True

    def size(self, game: Game) -> int:
        return 0

    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        return torch.zeros_like(mu)


BUILT_IN = Linear, LinearCongestion, Infection, Conformity, Zero
