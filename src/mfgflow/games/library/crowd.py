"""A crowd on a line or a square, in the style of Achdou and Capuzzo-Dolcetta.

A player moves by dX = v dt + sqrt(2 nu) dW, and pays |v|^2 / 2 + potential(X) + congestion m(X),
where m is the crowd's density.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from mfgflow.errors import InputError, require_count, require_flag
from mfgflow.games.base import MAX_STATES, Constant, Game
from mfgflow.games.constants import Vector
from mfgflow.games.grid import Grid, Region
from mfgflow.games.library.shared import require_non_negative


@dataclass(kw_only=True)
class Crowd(Game):
    """Each of the `dims` axes has n points from 0 to 1, and is a ring unless there are `walls`.

    Whoever reaches one of the `exits` stays there and pays nothing more. The potential has an entry
    for each state. Left empty, it is 2 cos(2 pi x) for each axis, or 1 if there are exits.
    """

    n: int = 64
    dims: int = 1
    nu: Constant = 0.05
    congestion: Constant = 1.0
    potential: Vector = ()
    walls: bool = False
    obstacles: Sequence[Region] = ()
    exits: Sequence[Region] = ()

    continuous_control = True
    data_defaults = {"n_corners": 8}

    def __post_init__(self) -> None:
        if isinstance(self.potential, Sequence) and not self.potential:
            waves = 2 * np.cos(2 * np.pi * self.grid.coordinates).sum(0)
            self.potential = np.ones_like(waves) if self.exits else waves.round(12)
        super().__post_init__()

    def validate(self) -> None:
        require_non_negative(self, "nu")
        if not self.jumps:
            raise InputError(
                "The obstacles leave no two points side by side, so nobody can move. Narrow them, "
                "or raise n."
            )
        if len(self.potential) != len(self.states):
            raise InputError(
                f"potential has {len(self.potential)} entries, and there are {len(self.states)} "
                "states. Give one for each, or leave it empty."
            )
        if not all(self.grid.within([region]).any() for region in self.exits):
            raise InputError("An exit holds no point of the grid. Widen it, or raise n.")

    @cached_property
    def grid(self) -> Grid:
        require_count("dims", self.dims, 1, 2)
        require_count("n", self.n, 3, round(MAX_STATES ** (1 / self.dims)))
        require_flag("walls", self.walls)
        return Grid((self.n,) * self.dims, periodic=not self.walls, obstacles=self.obstacles)

    @cached_property
    def states(self) -> list[str]:
        return self.grid.states

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        return self.grid.jumps

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return self._inside(self.grid.best_velocity(u))

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return self.grid.rates(self._inside(control), self._inside(self.nu + 0 * mu[:, :1, :1]))

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        place = self.potential + self.congestion * self.grid.density(mu)
        return self.grid.sum_by_state(control**2) / 2 + self._inside(place)

    @cached_property
    def _is_inside(self) -> np.ndarray:
        return ~self.grid.within(self.exits)

    def _inside(self, values: Tensor) -> Tensor:
        """Values of the states, or velocities, with zeros in the exits."""
        if not self.exits:
            return values
        is_inside = values.new_tensor(self._is_inside)[:, None, None]
        return (values.unflatten(0, (-1, len(is_inside))) * is_inside).flatten(0, 1)

    def example(self) -> dict[str, Any]:
        """A crowd around x = 0.2, without a terminal cost."""
        eta = np.exp(-((self.grid.coordinates - 0.2) ** 2).sum(0) / 0.02) + 0.001
        return {"eta": eta / eta.sum(), "kappa": 0 * eta}
