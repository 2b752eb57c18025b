"""What a game is."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count, require_number
from mfgflow.games.constants import (
    DISCOUNT,
    as_argument,
    as_entries,
    constant_names,
    discount_home,
    has_discount_field,
    shared_vectors,
    vector_names,
)
from mfgflow.games.controls import require_controls
from mfgflow.games.copies import ASSIGNED, copy_with, forget_cached, is_cached
from mfgflow.games.defaults import ClassDefaults
from mfgflow.games.dynamics import FAST_FORMS, METHODS, Dynamics, takers_of_q, time_arguments
from mfgflow.games.jumps import Jumps
from mfgflow.games.populations import require_populations

Constant: TypeAlias = float | Tensor
"""A number, or one value per game with shape (games, 1)."""
Bound: TypeAlias = float | Sequence[float]

MAX_STATES = 10_000
MAX_HORIZON = 1e4
MAX_BREAKS = 100_000


def stack(*rows: Constant) -> Tensor:
    """Stack numbers and tensors into (rows, games, times), broadcasting as needed."""
    tensors = [row for row in rows if isinstance(row, Tensor)]
    if not tensors:
        raise InputError("stack needs at least one tensor; write a number c as c + 0 * mu[0].")
    like = max(tensors, key=Tensor.dim)  # A single number may lie on the CPU, whatever the rest.
    is_single = all(x.dtype == torch.float32 for x in tensors)
    dtype = torch.float32 if is_single else torch.float64
    shape = torch.broadcast_tensors(*tensors)[0].shape
    stacked = like.new_empty(len(rows), *shape, dtype=dtype)
    for index, row in enumerate(rows):
        if isinstance(row, int | float):
            stacked[index].fill_(row)  # which, unlike a tensor of it, uploads nothing to a GPU
        else:
            stacked[index] = row if isinstance(row, Tensor) else like.new_tensor(row, dtype=dtype)
    return stacked


@dataclass(kw_only=True)
class Game(ClassDefaults, ABC):
    """A finite-state mean-field game without its terminal cost.

    Subclass it as a dataclass whose fields are the game's constants. Arrays have the states on
    the first axis: `u` and `mu` are (d, games, times), so `s, i, r = mu` unpacks them. A constant
    is a number or has shape (games, 1), and broadcasts either way.

    `best_control`, `rates` and `cost` may each take the time `t`, (games, times), as a last
    argument. An attribute or a property `breaks` then lists the times at which something jumps.
    They may also take `q`, if a method `aggregate(control, mu)` gives it. The attributes `actions`,
    `populations` and `grid` count where they hold an `Actions`, `Population`s and a `Grid`.

    Three more attributes are optional. `controls` is the number of controls, by default one per
    jump, and `control_names` names them in figures. `on_graph = True` draws the game on the graph
    of its jumps, and makes `network=graph` the default.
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
    control_bounds: ClassVar[tuple[Bound, Bound] | None] = None
    """The interval that every control may take, or the lower and the upper bound of each. It can
    stand for `best_control`."""
    continuous_control: ClassVar[bool] = False
    """Promise that the best control never jumps, and the solver searches less for switches."""
    default_network: ClassVar[str] = "auto"
    """With "graph", `network=auto` takes that network for this class."""
    data_defaults: ClassVar[Mapping[str, Any]] = {}
    """Values for the keys of the `data` group that are left at auto or null, such as n_samples."""

    _forms_are_not_inherited: ClassVar[bool] = False
    """Whether the class's faster forms are lost on a subclass that changes its equations."""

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

        By default it is found numerically within `control_bounds`, or among the `actions`. There is
        then one control for each jump, or as many as an attribute `controls` says.
        """
        # Imported here, since this one convenience reaches up into the layer that calls games.
        from mfgflow.model.minimiser import minimise_once

        return minimise_once(_dynamics(self, u, *args, **kwargs), u, mu)

    @abstractmethod
    def rates(self, control: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The rate of each of `jumps` under a control: (jumps, games, times)."""

    @abstractmethod
    def cost(self, control: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The running cost in each state under a control: (d, games, times)."""

    def validate(self) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `InputError` if a constant is out of range. Constants are plain numbers here."""

    def hamiltonian(self, u: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The least pre-Hamiltonian: (d, games, times). Override it only with a faster form."""
        return _dynamics(self, u, *args, **kwargs).hamiltonian(u, mu)

    def drift(self, u: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """dmu/dt: (d, games, times). Override it only with a faster form of the same."""
        return _dynamics(self, u, *args, **kwargs).drift(u, mu)

    def exit_rates(self, u: Tensor, mu: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """The total rate of leaving each state under the best control: (d, games, times)."""
        return _dynamics(self, u, *args, **kwargs).exit_rates(u, mu)

    def _caveat(self, u: Tensor, mu: Tensor) -> str:
        """A sentence if a solution rests on a cap that the game's equations do not have, such as
        the end of a grid. Constants are as in `cost`, and `u` and `mu` are (d, games, times)."""
        return ""

    # These are for a game's own use. mfgflow never calls them, so a subclass may reuse the names.

    def gains(self, u: Tensor) -> Tensor:
        """u(to) - u(from) for each jump."""
        return jumps_of(self).gains(u)

    def sum_by_source(self, values: Tensor) -> Tensor:
        """Values of the jumps, added up over those that leave each state."""
        return jumps_of(self).sum_by_source(values)

    def jump_ends(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The index of the state that each jump leaves, and of the one that it enters."""
        return jumps_of(self).ends(device)

    def cost_to_go(self, control: Tensor, u: Tensor, mu: Tensor, t: Tensor | None = None) -> Tensor:
        """The pre-Hamiltonian f + Qu, which the best control minimises: (d, games, times)."""
        return _dynamics(self, u, t).pre_hamiltonian(control, u, mu)

    def best_rates(self, u: Tensor, mu: Tensor, t: Tensor | None = None) -> Tensor:
        """The rate of each jump under the best control."""
        return _dynamics(self, u, t).best_rates(u, mu)

    def with_constants(self, constants: Mapping[str, Tensor]) -> Self:
        """A copy in which each named constant has one value per game, given as (games,)."""
        return copy_with(self, {name: as_argument(values) for name, values in constants.items()})

    @property
    def constant_names(self) -> list[str]:
        return constant_names(self)

    @cached_property
    def _indexed_jumps(self) -> Jumps:
        return Jumps(self.states, self.jumps)

    def __init_subclass__(cls, **options: Any) -> None:
        """A faster form holds for the game that it was written for, and not for a variant of it."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        newest = min(map(depth, ("states", "jumps", "best_control", "rates", "cost")))
        for name in FAST_FORMS:
            home = cls.__mro__[depth(name)]
            if depth(name) > newest and vars(home).get("_forms_are_not_inherited"):
                setattr(cls, name, getattr(Game, name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == DISCOUNT and not has_discount_field(type(self)):
            if isinstance(value, Tensor) or value != Game.discount_rate:
                raise InputError(
                    f"{name} is fixed by the class. Make it a field: {name}: float = ..."
                )
            return
        if is_cached(self, name):
            vars(self)[ASSIGNED] = {name, *vars(self).get(ASSIGNED, ())}
        elif name in self.__dataclass_fields__ and name in vars(self):
            forget_cached(self)
        super().__setattr__(name, value)

    def __post_init__(self) -> None:
        for name in METHODS:
            _require_method(self, name)
        for name in constant_names(self):
            require_number(name, getattr(self, name))
        require_valid(self)
        require_controls(self, defines(self, "best_control"))
        require_count("the number of states", len(self.states), 2, MAX_STATES)


def jumps_of(game: Game) -> Jumps:
    return game._indexed_jumps


def defines(game: Game, name: str) -> bool:
    """Whether the game has a method of its own, where mfgflow would otherwise derive one."""
    return getattr(getattr(game, name), "__func__", None) is not getattr(Game, name)


def declares_discount(cls: type) -> bool:
    """Whether the class names `discount_rate` itself, and does not merely inherit ours."""
    return discount_home(cls) is not Game


def require_valid(game: Game) -> None:
    """Refuse constants that are out of range, also where they were set after the game was built.
    Each vector becomes a tuple, however it was given."""
    for name in vector_names(game):
        object.__setattr__(game, name, as_entries(name, getattr(game, name)))
    require_number("T", game.T, above=0, at_most=MAX_HORIZON)
    if isinstance(game.discount_rate, int | float):
        require_number(DISCOUNT, game.discount_rate, at_least=0)
    game.validate()
    require_populations(game)


def _dynamics(
    game: Game, like: Tensor, t: Tensor | None = None, q: Tensor | None = None
) -> Dynamics:
    if vectors := shared_vectors(game, like.device):
        game = copy_with(game, vectors)
    timed = {} if t is None else time_arguments(game)
    return Dynamics(game, jumps_of(game), t, timed, takers_of_q(game)).holding(q)


def _require_method(game: Game, name: str) -> None:
    if not callable(getattr(game, name)):
        raise InputError(f"'{name}' is the name of a method of Game. Rename your field.")
    signature = inspect.signature(getattr(game, name))
    if "t" in [*signature.parameters][:2]:
        raise InputError(f"The time must come last, as in {name}(self, ..., mu, t).")
    try:
        signature.bind_partial(None, None)
    except TypeError:
        raise InputError(
            f"{name} is a method of every Game, with two arrays. Rename yours."
        ) from None
