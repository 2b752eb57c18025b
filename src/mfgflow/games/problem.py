"""A batch of fully specified games, as the solver sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.games import dynamics
from mfgflow.games.base import Game
from mfgflow.games.terminal import TerminalCost


@dataclass
class Problem:
    """`eta` is (games, d), `kappa` is (games, k), and each of `constants` is (games,)."""

    template: Game
    terminal_cost: TerminalCost
    eta: Tensor
    kappa: Tensor
    constants: Mapping[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.eta)

    def __getitem__(self, index: slice | Tensor) -> "Problem":
        constants = {name: values[index] for name, values in self.constants.items()}
        eta, kappa = self.eta[index], self.kappa[index]
        return Problem(self.template, self.terminal_cost, eta, kappa, constants)

    def to(self, device: torch.device | str) -> "Problem":
        constants = {name: values.to(device) for name, values in self.constants.items()}
        eta, kappa = self.eta.to(device), self.kappa.to(device)
        return Problem(self.template, self.terminal_cost, eta, kappa, constants)

    # What is cached must keep its gradient, even if it is first asked for under `no_grad`.

    @cached_property
    def game(self) -> Game:
        """The game with each member's own constants."""
        with torch.enable_grad():
            return dynamics.with_constants(self.template, self.constants)

    @cached_property
    def initial(self) -> Tensor:
        """mu(0) as (d, games, 1)."""
        with torch.enable_grad():
            return self.eta.T.contiguous()[..., None]

    def terminal(self, mu: Tensor) -> Tensor:
        """u(T) from mu(T), both (d, games, 1)."""
        return self.terminal_cost(self.game, self.kappa.T.contiguous()[..., None], mu)
