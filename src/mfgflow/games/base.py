"""What a game is."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self, TypeAlias

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count, require_number
from mfgflow.resources import IN_CACHE

Constant: TypeAlias = float | Tensor
"""A number, or one value per game with shape (games, 1)."""

MAX_STATES = 10_000
MAX_HORIZON = 1e4


def stack(*rows: Constant) -> Tensor:
    """Stack numbers and tensors into (rows, games, times), broadcasting as needed."""
    tensors = [row for row in rows if isinstance(row, Tensor)]
    if not tensors:
        raise InputError("stack needs at least one tensor; write a number c as c + 0 * mu[0].")
    like = tensors[0]
    dtype = like.dtype if like.is_floating_point() else torch.float64
    filled = [torch.as_tensor(row, dtype=dtype, device=like.device) for row in rows]
    return torch.stack(torch.broadcast_tensors(*filled))


@dataclass(kw_only=True)
class Game(ABC):
    """A finite-state mean-field game without its terminal cost.

    Subclass it as a dataclass whose fields are the game's constants. Arrays have the states on
    the first axis: `u` and `mu` are (d, games, times), so `s, i, r = mu` unpacks them. A constant
    is a number or has shape (games, 1), and broadcasts either way.
    """

    T: float = 1.0

    symmetric: ClassVar[bool] = False
    """Whether relabelling the states leaves the game as it is."""
    infected: ClassVar[Sequence[str]] = ()
    """The states that `terminal_cost=infection` charges."""
    growing: ClassVar[Sequence[str]] = ()
    """The states in which a tiny mass can grow large. u follows the logarithm of such a mass, so
    `network=basis` gets that as an input too, and more games."""
    control_bounds: ClassVar[tuple[float, float] | None] = None
    """The interval that every entry of a control may take; lets the checker try more controls."""
    continuous_control: ClassVar[bool] = False
    """Promise that the best control never jumps, and the solver searches less for switches."""

    @property
    @abstractmethod
    def states(self) -> Sequence[str]:
        """The names of the d states."""

    @property
    @abstractmethod
    def jumps(self) -> Sequence[tuple[str, str]]:
        """The (from, to) pairs of states between which a player can jump."""

    @abstractmethod
    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        """The control that minimises cost plus expected change of u: (controls, games, times)."""

    @abstractmethod
    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        """The rate of each of `jumps` under a control: (jumps, games, times)."""

    @abstractmethod
    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        """The running cost in each state under a control: (d, games, times)."""

    def validate(self) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `InputError` if a constant is out of range. Constants are plain numbers here."""

    def __post_init__(self) -> None:
        require_number("T", self.T, above=0, at_most=MAX_HORIZON)
        for name in self.constant_names:
            require_number(name, getattr(self, name))
        self.validate()
        require_count("the number of states", len(self.states), 2, MAX_STATES)

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        """-du/dt: (d, games, times). Override it only with a faster form of the same."""
        return self._by_blocks(
            lambda u, mu: self.cost_to_go(self.best_control(u, mu), u, mu), u, mu
        )

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        """dmu/dt: (d, games, times). Override it only with a faster form of the same."""

        def net_inflow(u: Tensor, mu: Tensor) -> Tensor:
            source, target = self.jump_ends(mu.device)
            flux = self.best_rates(u, mu) * mu.index_select(0, source)
            return self.sum_by_source(flux).neg_().index_add_(0, target, flux)

        return self._by_blocks(net_inflow, u, mu)

    def cost_to_go(self, control: Tensor, u: Tensor, mu: Tensor) -> Tensor:
        """What the best control minimises in each state: (d, games, times)."""
        change = self.rates(control, mu) * self.gains(u)
        return self.sum_by_source(change) + self.cost(control, mu)

    def best_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        """The rate of each jump under the best control: (jumps, games, times)."""
        return self.rates(self.best_control(u, mu), mu).expand(-1, *mu.shape[1:])

    def exit_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        """The total rate of leaving each state under the best control: (d, games, times)."""
        return self._by_blocks(lambda u, mu: self.sum_by_source(self.best_rates(u, mu)), u, mu)

    def gains(self, u: Tensor) -> Tensor:
        """u(to) - u(from) for each jump: (jumps, games, times)."""
        source, target = self.jump_ends(u.device)
        return u.index_select(0, target) - u.index_select(0, source)

    def sum_by_source(self, values: Tensor) -> Tensor:
        """Add (jumps, games, times) up over the jumps that leave each state: (d, games, times)."""
        total = values.new_zeros(len(self.states), *values.shape[1:])
        return total.index_add_(0, self.jump_ends(values.device)[0], values)

    def jump_ends(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The index of the state that each jump leaves, and of the one that it enters."""
        source, target = self._jump_indices.to(device)
        return source, target

    @property
    def constant_names(self) -> list[str]:
        """The fields that can take one value per game: those annotated `float` or `Constant`."""
        annotations = (float, Constant, "float", "Constant", "mfgflow.Constant")
        fields = dataclasses.fields(self)
        return [f.name for f in fields if f.type in annotations and f.name != "T"]

    def with_constants(self, constants: Mapping[str, Tensor]) -> Self:
        """A copy in which each named constant has one value per game, given as (games,)."""
        self._jump_indices  # noqa: B018 (computed once here, and shared by all copies)
        game = copy.copy(self)
        for name, values in constants.items():
            setattr(game, name, values[:, None])
        return game

    @cached_property
    def _jump_indices(self) -> Tensor:
        index = {name: i for i, name in enumerate(self.states)}
        ends = [[index[jump[end]] for jump in self.jumps] for end in (0, 1)]
        with torch.inference_mode(False):  # cached, so autograd may meet it later
            return torch.tensor(ends, dtype=torch.long)

    def _by_blocks(
        self, function: Callable[[Tensor, Tensor], Tensor], u: Tensor, mu: Tensor
    ) -> Tensor:
        """Evaluate a few times at once, since a game can have far more jumps than states."""
        times = max(1, IN_CACHE // max(1, self._jump_indices.shape[1] * u.shape[1]))
        if times >= u.shape[2]:
            return function(u, mu)
        blocks = zip(u.split(times, 2), mu.split(times, 2), strict=True)
        return torch.cat([function(*block) for block in blocks], 2)
