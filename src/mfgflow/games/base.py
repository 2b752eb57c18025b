"""What a game is."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count, require_number
from mfgflow.games import binding, discount, dynamics, minimiser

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
            stacked[index] = row if isinstance(row, Tensor) else like.new_tensor(row, dtype=dtype)
    return stacked


@dataclass(kw_only=True)
class Game(ABC):
    """A finite-state mean-field game without its terminal cost.

    Subclass it as a dataclass whose fields are the game's constants. Arrays have the states on
    the first axis: `u` and `mu` are (d, games, times), so `s, i, r = mu` unpacks them. A constant
    is a number or has shape (games, 1), and broadcasts either way.

    `best_control`, `rates` and `cost` may each take the time `t`, (games, times), as a last
    argument. An attribute or a property `breaks` then lists the times at which something jumps.
    """

    T: float = 1.0
    discount_rate: Constant = 0.0
    """u(t) is in the money of time t, and weighs a cost at s by exp(-discount_rate (s - t))."""

    symmetric: ClassVar[bool] = False
    """Whether relabelling the states leaves the game as it is."""
    infected: ClassVar[Sequence[str]] = ()
    """The states that `terminal_cost=infection` charges."""
    growing: ClassVar[Sequence[str]] = ()
    """The states in which a tiny mass can grow large. u follows the logarithm of such a mass, so
    `network=basis` gets that as an input too, and more games."""
    control_bounds: ClassVar[tuple[float, float] | None] = None
    """The interval that every entry of a control may take. It can stand for `best_control`."""
    continuous_control: ClassVar[bool] = False
    """Promise that the best control never jumps, and the solver searches less for switches."""
    data_defaults: ClassVar[Mapping[str, Any]] = {}
    """Values for the keys of the `data` group that are left at auto or null, such as n_samples."""

    @property
    @abstractmethod
    def states(self) -> Sequence[str]:
        """The names of the d states."""

    @property
    @abstractmethod
    def jumps(self) -> Sequence[tuple[str, str]]:
        """The (from, to) pairs of states between which a player can jump."""

    def best_control(self, u: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The control that minimises cost plus expected change of u: (controls, games, times).

        By default it is found numerically within `control_bounds`. There is then one control for
        each jump, or as many as an attribute `controls` says.
        """
        return minimiser.best_control(self, u, mu)

    @abstractmethod
    def rates(self, control: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The rate of each of `jumps` under a control: (jumps, games, times)."""

    @abstractmethod
    def cost(self, control: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The running cost in each state under a control: (d, games, times)."""

    def validate(self) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `InputError` if a constant is out of range. Constants are plain numbers here."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A faster form holds for the game that it was written for, and not for a variant of it."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        newest = min(map(depth, ("states", "jumps", "best_control", "rates", "cost")))
        for name in binding.FAST_FORMS:
            home = cls.__mro__[depth(name)].__module__
            if depth(name) > newest and home.startswith("mfgflow.games.library."):
                setattr(cls, name, getattr(Game, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name != discount.NAME or not discount.is_attribute_of(type(self)):
            super().__setattr__(name, value)
        elif isinstance(value, Tensor) or value != Game.discount_rate:
            raise InputError(f"{name} is fixed by the class. Make it a field: {name}: float = ...")

    def __post_init__(self) -> None:
        require_number("T", self.T, above=0, at_most=MAX_HORIZON)
        for name in binding.METHODS:
            if not callable(getattr(self, name)):
                raise InputError(f"'{name}' is the name of a method of Game. Rename your field.")
            signature = inspect.signature(getattr(self, name))
            if "t" in [*signature.parameters][:2]:
                raise InputError(f"The time must come last, as in {name}(self, ..., mu, t).")
            try:
                signature.bind_partial(None, None)
            except TypeError:
                raise InputError(
                    f"{name} is a method of every Game, with two arrays. Rename yours."
                ) from None
        for name in dynamics.constant_names(self):
            require_number(name, getattr(self, name))
        if (rate := discount.rate(self)) is not None:
            require_number(discount.NAME, rate, at_least=0)
        self.validate()
        if not binding.is_own(self, "best_control"):
            minimiser.require_box(self)
        require_count("the number of states", len(self.states), 2, MAX_STATES)

    def hamiltonian(self, u: Tensor, mu: Tensor) -> Tensor:
        """The least cost to go: (d, games, times). Override it only with a faster form of it."""
        return binding.by_blocks(self, dynamics.least_cost, u, mu)

    def drift(self, u: Tensor, mu: Tensor) -> Tensor:
        """dmu/dt: (d, games, times). Override it only with a faster form of the same."""
        return binding.by_blocks(self, dynamics.best_inflow, u, mu)

    def exit_rates(self, u: Tensor, mu: Tensor) -> Tensor:
        """The total rate of leaving each state under the best control: (d, games, times)."""
        return binding.by_blocks(self, dynamics.best_exits, u, mu)

    # For a game's own use. mfgflow calls the functions, so a subclass may reuse these names.
    gains = dynamics.gains
    sum_by_source = dynamics.sum_by_source
    cost_to_go = dynamics.cost_to_go
    best_rates = dynamics.best_rates
    jump_ends = dynamics.jump_ends
    with_constants = dynamics.with_constants
    constant_names = property(dynamics.constant_names)
