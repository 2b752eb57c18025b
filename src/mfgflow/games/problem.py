"""A batch of fully specified games, as the solver sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.games import binding, discount, dynamics
from mfgflow.games.base import Constant, Game
from mfgflow.games.breaks import Cuts, find_cuts
from mfgflow.games.terminal import TerminalCost, finite_cost


@dataclass
class Problem:
    """`eta` is (games, d), `kappa` is (games, k), and each of `constants` is (games,)."""

    template: Game
    terminal_cost: TerminalCost
    eta: Tensor
    kappa: Tensor
    constants: Mapping[str, Tensor] = field(default_factory=dict)
    start: float = 0.0
    """When the games start from eta. The solver's times count from there."""

    def __len__(self) -> int:
        return len(self.eta)

    def __getitem__(self, index: slice | Tensor) -> "Problem":
        return self._changed(lambda x: x[index], lambda x: x if len(x) == 1 else x[index])

    def to(self, device: torch.device | str) -> "Problem":
        return self._changed(lambda x: x.to(device), lambda x: x.to(device))

    @property
    def horizon(self) -> float:
        return self.template.T - self.start

    @property
    def breadth(self) -> int:
        """The numbers that one game has at a time."""
        return self.eta.shape[1] + len(dynamics.jump_ends(self.template, torch.device("cpu"))[0])

    @property
    def timed(self) -> bool:
        return bool(binding.time_arguments(self.template))

    @property
    def discount(self) -> Constant | None:
        return discount.rate(self.game)

    def at(self, t: Tensor) -> Game:
        """The game at times that broadcast against (games, times)."""
        return binding.at(self.game, t + self.start if self.start else t)

    # What is cached must keep its gradient, even if it is first asked for under `no_grad`.

    @cached_property
    def game(self) -> Game:
        """The game with each member's own constants. Evaluate it through `at`."""
        with torch.inference_mode(False), torch.enable_grad():
            binding.is_singular(self.template)
            return dynamics.with_constants(self.template, self.constants)

    @cached_property
    def initial(self) -> Tensor:
        """mu(0) as (d, games, 1)."""
        with torch.inference_mode(False), torch.enable_grad():
            return self.eta.T.contiguous()[..., None]

    @cached_property
    def cuts(self) -> Cuts:
        """Where a game that depends on time changes abruptly, in the solver's times."""
        found = find_cuts(self.template, self.game, len(self) if self.constants else 1, self.device)
        return Cuts(*((times - self.start).clamp_min(0) for times in found))

    @property
    def device(self) -> torch.device:
        return self.eta.device

    def is_break(self, t: Tensor) -> Tensor:
        """Which of these edges (1 or games, count) of a mesh lie on a break."""
        if not self.timed:
            return torch.zeros_like(t, dtype=torch.bool)
        return (t[..., None] == self.cuts.breaks[:, None]).any(-1)

    def terminal(self, mu: Tensor) -> Tensor:
        """u(T) from mu(T), both (d, games, 1)."""
        return finite_cost(self.terminal_cost, self.game, self.kappa.T.contiguous()[..., None], mu)

    def _changed(
        self, change: Callable[[Tensor], Tensor], change_cuts: Callable[[Tensor], Tensor]
    ) -> "Problem":
        constants = {name: change(values) for name, values in self.constants.items()}
        other = replace(self, eta=change(self.eta), kappa=change(self.kappa), constants=constants)
        if "cuts" in vars(self):
            other.cuts = Cuts(*map(change_cuts, self.cuts))
        return other
