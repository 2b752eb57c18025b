"""What a game is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count, require_number
from mfgflow.games import dynamics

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
    shape = torch.broadcast_tensors(*tensors)[0].shape
    stacked = like.new_empty(len(rows), *shape, dtype=dtype)
    for index, row in enumerate(rows):
        if isinstance(row, int | float):
            stacked[index].fill_(row)  # which, unlike a tensor of it, uploads nothing to a GPU
        else:
            stacked[index] = torch.as_tensor(row, dtype=dtype, device=like.device)
    return stacked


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

    def __init_subclass__(cls, **options: Any) -> None:
        """A faster form holds for the game that it was written for, and not for a variant of it."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        newest = min(map(depth, ("states", "jumps", "best_control", "rates", "cost")))
        for name in ("hamiltonian", "drift", "exit_rates"):
            home = cls.__mro__[depth(name)].__module__
            if depth(name) > newest and home.startswith("mfgflow.games.library."):
                setattr(cls, name, getattr(Game, name))

    def __post_init__(self) -> None:
        require_number("T", self.T, above=0, at_most=MAX_HORIZON)
        for name in ("best_control", "rates", "cost", "hamiltonian", "drift", "exit_rates"):
            if not callable(getattr(self, name)):
                raise InputError(f"'{name}' is the name of a method of Game. Rename your field.")
        for name in dynamics.constant_names(self):
            require_number(name, getattr(self, name))
        self.validate()
        require_count("the number of states", len(self.states), 2, MAX_STATES)

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        """-du/dt: (d, games, times). Override it only with a faster form of the same."""

        def least(u: Tensor, mu: Tensor) -> Tensor:
            return dynamics.cost_to_go(self, self.best_control(u, mu), u, mu)

        return dynamics.by_blocks(self, least, u, mu)

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        """dmu/dt: (d, games, times). Override it only with a faster form of the same."""

        def inflow(u: Tensor, mu: Tensor) -> Tensor:
            return dynamics.net_inflow(self, dynamics.best_rates(self, u, mu), mu)

        return dynamics.by_blocks(self, inflow, u, mu)

    def exit_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        """The total rate of leaving each state under the best control: (d, games, times)."""

        def total(u: Tensor, mu: Tensor) -> Tensor:
            return dynamics.sum_by_source(self, dynamics.best_rates(self, u, mu))

        return dynamics.by_blocks(self, total, u, mu)

    # For a game's own use. mfgflow calls the functions, so a subclass may reuse these names.
    gains = dynamics.gains
    sum_by_source = dynamics.sum_by_source
    cost_to_go = dynamics.cost_to_go
    best_rates = dynamics.best_rates
    jump_ends = dynamics.jump_ends
    with_constants = dynamics.with_constants
    constant_names = property(dynamics.constant_names)
