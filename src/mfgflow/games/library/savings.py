"""Households that save against the loss of a skill, in the style of Aiyagari, and of Achdou, Han,
Lasry, Lions and Moll.

With the capital K, which is the mean wealth, and the productivity A, a household of the skill z and
the wealth w has the income

    y = (2/3) A K^(1/3) z + (A K^(-2/3) / 3 - 0.05) w.

It consumes c at the cost 1 / c, and its wealth moves by dw = (y - c) dt within [0, max_wealth].
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgflow.derivatives import is_tracked
from mfgflow.errors import InputError, require_count, require_number
from mfgflow.games.base import MAX_STATES, Constant, Game
from mfgflow.games.constants import OPTIONAL
from mfgflow.games.grid import Grid, grid_of
from mfgflow.games.terminal import TerminalCost

_SKILLS = (2 / 3, 4 / 3)
_DEPRECIATION, _RICHEST = 0.05, 30.0
_LEAST_CAPITAL, _LEAST_INCOME, _MOST_CONSUMED = 1e-3, 1e-3, 100.0
"""These keep the prices and the control finite for any u and mu."""
_NOTABLE_SHARES = (0.1, 0.01)
"""A cap matters if it holds back such a share of the households, on average over time. At the top
of the grid, that lowers the capital by about the same share. A warning gives no exact share, so
that the games of a batch do not each get their own."""
_YIELD = 0.05


@dataclass(kw_only=True)
class Savings(Game):
    """There are n levels of wealth for the low skill, and then n for the high one. The skill
    changes at the rate `switch`. The control is the consumption. The levels reach from 0 to
    `max_wealth`, which is 30 unless it is given."""

    T: float = 50.0
    n: int = 100
    max_wealth: float | None = field(default=None, metadata=OPTIONAL)
    switch: Constant = 0.11
    productivity: Constant = 1.0
    discount_rate: Constant = 0.05

    def validate(self) -> None:
        require_count("n", self.n, 3, MAX_STATES // 2)
        if self.max_wealth is not None:
            require_number("max_wealth", self.max_wealth, above=0)
        require_number("switch", self.switch, at_least=0)
        require_number("productivity", self.productivity, above=0)

    @cached_property
    def grid(self) -> Grid:
        top, skills = self.max_wealth or _RICHEST, ("low", "high")
        return Grid(self.n, 0.0, top, layers=skills, axis_names="wealth w", layer_name="skill")

    @cached_property
    def states(self) -> list[str]:
        return self.grid.states

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        other_skill = self.states[self.n :] + self.states[: self.n]
        return [*self.grid.jumps, *zip(self.states, other_skill, strict=True)]

    @property
    def data_defaults(self) -> Mapping[str, Any]:  # type: ignore[override]
        """Training starts from economies around a capital of 5, most of them below the steady
        state. There are few, since a game takes seconds."""
        weights = np.exp(-self.grid.coordinates[0] / 5).round(12).tolist()
        return {"eta_weights": weights, "n_samples": 200, "n_test": 24, "n_corners": 4}

    def capital(self, mu: Tensor) -> Tensor:
        return (self.grid.x(mu) * mu).sum(0).clamp_min(_LEAST_CAPITAL)

    def income(self, mu: Tensor) -> Tensor:
        capital, skill = self.capital(mu), mu.new_tensor(_SKILLS).repeat_interleave(self.n)
        output = self.productivity * capital ** (1 / 3)
        wage, interest = 2 / 3 * output, output / (3 * capital) - _DEPRECIATION
        return (wage * skill[:, None, None] + interest * self.grid.x(mu)).clamp_min(_LEAST_INCOME)

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        """The better of saving and spending, each with its own one-sided slope of u."""
        income, wealth, slopes = self.income(mu), self.grid.x(mu), self.grid.slopes(u)
        up, down = ((-slope).clamp_min(_MOST_CONSUMED**-2).rsqrt() for slope in slopes)
        saving = up.minimum(income)
        spending = torch.where(wealth > 0, down.maximum(income), income)
        costs = [1 / c + (income - c) * x for c, x in zip((saving, spending), slopes, strict=True)]
        return torch.where(costs[0] < costs[1], saving, spending)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        switches = self.switch + torch.zeros_like(control)
        saved = self.income(mu) - self._consumed(control, mu)
        return torch.cat([self.grid.rates(saved), switches])

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return 1 / self._consumed(control, mu)

    def _consumed(self, control: Tensor, mu: Tensor) -> Tensor:
        """The control. A household that consumes just its income sits on a kink, and stays on it
        when prices move, so that a planner's derivative in mu must move its consumption too."""
        if not is_tracked(mu):
            return control
        income = self.income(mu)
        return torch.where(torch.isclose(control, income, rtol=1e-12, atol=0), income, control)

    def _caveat(self, u: Tensor, mu: Tensor) -> str:
        def share(is_held: Tensor) -> float:
            largest = float((mu * is_held).sum(0).mean(1).max())
            return next((x for x in _NOTABLE_SHARES if largest > x), 0.0)

        # A household would consume 1 / sqrt(worth), for the marginal value of its wealth.
        income, wealth, worth = self.income(mu), self.grid.x(mu), -self.grid.slopes(u)[1]
        found = []
        if held := share((wealth == wealth.max()) & (worth * income**2 > 1)):
            found.append(
                f"Over {held:.0%} of the households sit on the top of the grid, at a wealth of "
                f"{self.grid.high[0]:g}, and would save more. Raise max_wealth, and n with it."
            )
        if held := share((wealth > 0) & (worth < _MOST_CONSUMED**-2)):
            found.append(
                f"Over {held:.0%} of the households would consume more than the cap of "
                f"{_MOST_CONSUMED:g}. Lower productivity, or let the terminal cost reward wealth."
            )
        if (self.capital(mu) <= _LEAST_CAPITAL).any():
            found.append(
                f"The capital falls below {_LEAST_CAPITAL:g}, and prices are taken at that floor. "
                "Start with more wealth, raise productivity, or space the grid more finely."
            )
        if held := share(income <= _LEAST_INCOME):
            found.append(
                f"Over {held:.0%} of the households earn less than {_LEAST_INCOME:g}, and are "
                "paid that floor. Raise productivity, or start with less wealth."
            )
        return " ".join(found)

    def example(self) -> dict[str, Any]:
        """An economy with about half of the capital of its steady state."""
        eta = np.exp(-self.grid.coordinates[0] / 3)
        return {"eta": eta / eta.sum(), "kappa": [1.25]}


@dataclass(kw_only=True)
class Pension(TerminalCost):
    """What it costs to live for ever on a pension kappa and on 5% of the wealth w, discounted by
    5%: 20 / (kappa + w / 20). Without such an end, everybody would eat their wealth just before
    T."""

    low: float = 1.0
    high: float = 1.5

    def size(self, game: Game) -> int:
        if not isinstance(game, Savings):
            raise InputError("terminal_cost=pension fits only the game savings. Choose linear.")
        return 1

    def __call__(self, game: Game, kappa: Tensor, mu: Tensor) -> Tensor:
        grid = grid_of(game)
        assert grid is not None
        return 1 / (_YIELD * (kappa + _YIELD * grid.x(mu)))
