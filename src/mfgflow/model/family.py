"""A family of games: one game, a terminal cost, and the box from which parameters are drawn."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError
from mfgflow.games.base import Game
from mfgflow.games.controls import is_continuous
from mfgflow.games.terminal import TerminalCost
from mfgflow.model import varied
from mfgflow.model.checker import Findings, check_model, naming_faults
from mfgflow.model.domain import Domain
from mfgflow.model.model import Model
from mfgflow.model.problem import Problem
from mfgflow.model.solvable import ready_to_solve
from mfgflow.model.task import Task

_EXTREME_OF = 64
_PROBED = 32
"""So many corners of the box, and as many games within it, show how the game must be called."""


class Family:
    """`vary` maps the name of a constant to the [low, high] from which it is drawn.

    None in place of a range leaves the constant open, for games that are given and not drawn. With
    `planner`, the family is that of the social optima.
    """

    def __init__(
        self,
        game: Game,
        terminal_cost: TerminalCost,
        vary: Mapping[str, Sequence[float] | None] | None = None,
        planner: bool = False,
    ) -> None:
        self.game, self.terminal_cost, self._vary = game, terminal_cost, dict(vary or {})
        with naming_faults(game, terminal_cost):
            self.model = Model(game, terminal_cost)
            self.domain = self._task(planner)
            self._ends = varied.ends_of(self.model.plain, self.domain.vary)
            varied.require_variable(self.model, varied.corner_rows(self._ends))
            for name, ends in self._ends.items():
                if fault := varied.fault_in_a_batch(self.model, name, ends):
                    raise InputError(fault)
            self.model = self.model.with_constants(self._spanning_constants()).inspected()
            self.model = ready_to_solve(self.model, planner)
            if self.model.methods.timed:
                self.domain = self._with_breaks()

    def reread(self) -> Self:
        """The family of the user's game and terminal cost as those are now."""
        other = copy.copy(self)
        Family.__init__(other, self.game, self.terminal_cost, self._vary, self.domain.planner)
        return other

    def detached(self) -> Self:
        """The same family on the model's own copies of the game and the terminal cost, which later
        changes to the user's objects do not reach."""
        other = copy.copy(self)
        other.game, other.terminal_cost = self.model.plain, self.model.terminal_cost
        return other

    def problem(self, parameters: Tensor) -> Problem:
        """The games whose (games, size) parameters are given, on the device of those."""
        eta, kappa, constants = self.domain.split(parameters)
        model = self.model.with_constants(self.domain.named(constants))
        return Problem(model if parameters.is_cpu else model.to(parameters.device), eta, kappa)

    def check(self) -> Findings:
        """Run the checker on the game as it is given, and at both ends of the varied ranges."""
        findings = check_model(self.model)
        for end in (0, 1) if self.domain.vary else ():
            row = {name: ends[end] for name, ends in self._ends.items()}
            findings = findings.joined(check_model(self.model, row))
        findings.warn()
        return findings

    def check_constants(self, parameters: Tensor) -> None:
        """Refuse varied constants that the game itself would refuse."""
        for row in varied.extreme_rows(self.domain.named(self.domain.split(parameters)[2])):
            varied.built_with(self.model.plain, row)

    def draw(
        self,
        rng: np.random.Generator,
        count: int,
        edge_share: float = 0,
        eta_weights: Sequence[float] | None = None,
    ) -> Tensor:
        """Parameters (count, size): eta from the Dirichlet distribution with these weights, by
        default uniform on the simplex, and the rest uniform in the box.

        A share of the games, evenly spread, is moved most of the way to a corner. None lands
        on one, since the corners themselves are test games. If the game has growing states and no
        weights are given, half of that share have their mass there shrunk instead, by up to five
        orders of magnitude.
        """
        d = self.domain.d
        unit = rng.random((count, self.domain.size))
        unit[:, :d] = _dirichlet(rng, eta_weights or [1] * d, count)
        unit[:, :d] = self._with_shares(unit[:, :d])
        corners = self._unit_corners(rng, count, eta_weights)
        pull = 1 - (0.05 + 0.95 * rng.random((count, 2))) ** 3
        moved = evenly_spread(edge_share, count)
        pull *= moved[:, None]
        growing = [self.domain.states.index(state) for state in self.domain.growing]
        if growing and not eta_weights:
            sparse = np.flatnonzero(moved)[::2]
            unit[sparse[:, None], growing] *= 1e-5 ** rng.random((len(sparse), 1))
            unit[sparse, :d] /= unit[sparse, :d].sum(1, keepdims=True)
            unit[:, :d] = self._with_shares(unit[:, :d])
            pull[sparse] = 0
        weights = np.repeat(pull, [d, self.domain.size - d], axis=1)
        return self._from_unit(unit + weights * (corners - unit))

    def corners(
        self, rng: np.random.Generator, count: int, eta_weights: Sequence[float] | None = None
    ) -> Tensor:
        """Games with each population in one state, and every other parameter at an end of its
        range. With weights, eta is the one of many draws that has the most in one state."""
        return self._from_unit(self._unit_corners(rng, count, eta_weights))

    def _task(self, planner: bool) -> Task:
        domain, game = Domain.of(self.model, self._vary), self.model.plain
        # These are not inherited, since an operator of the graph network needs its game's class.
        own = vars(type(game))
        on_graph = own.get("on_graph") is True or own.get("default_network") == "graph"
        on_grid = bool(domain.grid) and is_continuous(game)
        return Task.on(domain, planner=planner, on_graph=on_graph, on_grid=on_grid)

    def _spanning_constants(self) -> dict[str, Tensor]:
        """Values that stand for the whole box: all low, all high, other corners, and inner ones."""
        if not self.domain.vary:
            return {}
        unit = np.random.default_rng(0).random((2 * _PROBED, self.domain.size))
        unit[:_PROBED] = unit[:_PROBED].round()
        unit[0], unit[1] = 0, 1
        return self.domain.named(self.domain.split(self._from_unit(unit))[2])

    def _with_breaks(self) -> Task:
        ends = torch.stack(self.domain.box())
        ends[:, : self.domain.d] = 1 / self.domain.d
        first, last = ({*row} for row in self.problem(ends).cuts.breaks.expand(2, -1).tolist())
        shared = sorted({float(f"{t:.12g}") for t in first & last if 0 < t < self.domain.T})
        return dataclasses.replace(self.domain, breaks=shared, breaks_move=first != last)

    def _unit_corners(
        self, rng: np.random.Generator, count: int, eta_weights: Sequence[float] | None
    ) -> np.ndarray:
        d = self.domain.d
        # Each game has its own chance of a high end, so that all-low and all-high turn up too.
        chance = rng.uniform(-0.1, 1.1, (count, 1))
        unit = (rng.random((count, self.domain.size)) < chance).astype(float)
        unit[:, :d] = np.arange(d) == rng.integers(d, size=(count, 1))
        if self.domain.populations:
            homes = self.domain.shares.home.numpy()
            for own in (np.flatnonzero(homes == home) for home in np.unique(homes)):
                unit[:, own] = own == rng.choice(own, (count, 1))
        if eta_weights:
            drawn = _dirichlet(rng, eta_weights, _EXTREME_OF * count).reshape(-1, count, d)
            games, states = np.arange(count), rng.choice(np.flatnonzero(eta_weights), count)
            unit[:, :d] = drawn[drawn[:, games, states].argmax(0), games]
        unit[:, :d] = self._with_shares(unit[:, :d])
        constants = len(self.domain.constant_columns)
        unit[:, self.domain.size - constants :] = rng.integers(2, size=(count, constants))
        return unit

    def _with_shares(self, eta: np.ndarray) -> np.ndarray:
        if not self.domain.populations:
            return eta
        return self.domain.shares.kept(torch.from_numpy(eta.T)).numpy().T

    def _from_unit(self, unit: np.ndarray) -> Tensor:
        low, high = self.domain.box()
        return low + (high - low) * torch.from_numpy(unit)


def _dirichlet(rng: np.random.Generator, weights: Sequence[float], count: int) -> np.ndarray:
    eta, used = np.zeros((count, len(weights))), np.flatnonzero(weights)
    eta[:, used] = rng.dirichlet(np.asarray(weights, dtype=float)[used], count)
    return eta


def evenly_spread(share: float, count: int) -> np.ndarray:
    """A mask (count,) that holds for this share of its entries."""
    return np.diff(np.floor(np.arange(count + 1) * share)) > 0
