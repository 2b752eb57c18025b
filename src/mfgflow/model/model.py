"""`Model`: a game as mfgflow calls it, and all that mfgflow knows about it."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from mfgflow.derivatives import for_autograd
from mfgflow.errors import InputError
from mfgflow.games.base import Constant, Game, declares_discount, jumps_of, require_valid
from mfgflow.games.constants import as_argument, constant_names, shared_vectors, vector_names
from mfgflow.games.controls import actions_of
from mfgflow.games.copies import copy_with, fill_cached, fresh_copy
from mfgflow.games.library import is_built_in
from mfgflow.games.terminal import TerminalCost, Zero
from mfgflow.model import inspection
from mfgflow.model.actions import Choosing
from mfgflow.model.aggregates import Aggregated, Planned
from mfgflow.model.minimiser import Minimiser, Structure, find_structure
from mfgflow.model.minimiser.action_table import ActionTable, find_action_table
from mfgflow.model.probes import Points, corners, probes
from mfgflow.model.snapshot import LEAST_MASS, Methods, Snapshot, external_cost
from mfgflow.model.traits import Traits
from mfgflow.resources import AT_ONCE, on_cpu

_INSPECTED_POINTS = 128
"""About so many points of each game are in memory during an inspection."""


class Model:
    """It is built once for a solve, a family or an operator, from copies of the user's objects.
    Those are never written to, and a later change to them does not reach the model.

    A model stands for a batch of games. `inspected` finds out how to call them, in a way that holds
    for every one, and a batch that is taken from that model inherits what was found.

    Attributes:
        plain: The game with plain numbers for constants, for describing and validating it.
        game: The game that is called, in which a constant that varies is (games, 1), and a
            vector is (entries, games or 1, 1).
        constants: The values of those that vary, (games,) or (games, entries).
        planner: Whether the games are a planner's, who minimises the mean cost of all players.
        methods: Which methods are the game's own, take the time, or are singular.
        self_discounting: Whether the game builds its `discount_rate` into its rates or costs.
        traits: What the solver may assume of the batch.
        minimiser: The way to the best control, if the game has no closed form for it.
        action_table: The actions among which each state chooses, if those are finite.
    """

    def __init__(self, game: Game, terminal_cost: TerminalCost | None = None) -> None:
        self.plain = fresh_copy(game)
        require_valid(self.plain)
        self.terminal_cost = Zero() if terminal_cost is None else copy.copy(terminal_cost)
        self.constants: Mapping[str, Tensor] = {}
        self.methods = Methods.of(self.plain)
        self.self_discounting = False
        self.minimiser: Minimiser | None = None
        self.action_table: ActionTable | None = None
        self.planner = False
        parts = inspection.with_vectors(self.plain), self.terminal_cost
        self._in_tensors = not self.is_built_in and inspection.needs_tensors(*parts)
        self.game = self._callable_game()
        self._renew_traits()

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.plain) and is_built_in(self.terminal_cost)

    @property
    def name(self) -> str:
        return type(self.plain).__name__

    @property
    def breadth(self) -> int:
        """The numbers that one game has at a time."""
        return len(self.game.states) + len(jumps_of(self.game))

    @property
    def games(self) -> int:
        """How many games differ in their constants; one if all share them."""
        return max(map(len, self.constants.values()), default=1)

    @property
    def discount(self) -> Constant | None:
        """The rate by which the solver discounts; None if it does not."""
        rate = self.game.discount_rate
        if self.self_discounting or callable(rate):
            return None
        if isinstance(rate, Tensor) and (rate.ndim or rate.requires_grad):
            return rate if rate.ndim else rate.reshape(1, 1)
        return float(rate) or None

    def at(self, t: Tensor) -> Snapshot:
        """The game at times that broadcast against (games, times)."""
        if self.action_table is not None:
            return Choosing(self.game, t, self.methods, self.action_table)
        kind = Snapshot if not self.methods.take_q else Planned if self.planner else Aggregated
        return kind(self.game, t, self.methods, self.minimiser)

    def terminal(self, kappa: Tensor, mu: Tensor) -> Tensor:
        """u(T) from kappa (k, games, 1) and mu(T) (d, games, 1)."""
        own = self.final_cost(kappa, mu)
        if not self.planner:
            return own
        return own + external_cost(lambda x: self.final_cost(for_autograd(kappa), x), mu)

    def final_cost(self, kappa: Tensor, mu: Tensor) -> Tensor:
        """What a player pays at T."""
        # The floor is added, since a clamp would cut the gradient off from an empty state.
        floored = torch.where(mu < LEAST_MASS, mu - mu.detach() + LEAST_MASS, mu)
        return self.terminal_cost(self.game, kappa, floored)

    def fixing(self, numbers: Mapping[str, Any]) -> "Model":
        """One game, in which these constants have other values and none varies. It is not
        inspected, since what was found for other values need not hold for these."""
        other = self._copy()
        other.plain, other.constants = copy_with(self.plain, numbers), {}
        other.methods = replace(self.methods, singular=frozenset())
        other.game, other.minimiser, other.action_table = other._callable_game(), None, None
        other.self_discounting = other.planner = False
        other._renew_traits()
        return other

    def planned(self, planner: bool) -> "Model":
        """The same inspected games, as a planner's or as the players' own."""
        if planner == self.planner:
            return self
        other = self._copy()
        other.planner = planner
        # A planner charges for the aggregates, which the game's own best control knows nothing of.
        if self.methods.take_q and "best_control" in self.methods.own:
            other.minimiser = other._first_minimiser() if planner else None
        other._renew_traits()
        return other

    def with_constants(self, constants: Mapping[str, Tensor]) -> "Model":
        """The batch with these values of the constants that vary. It has warm starts of
        its own, so that no answer depends on what was solved before."""
        other = self._copy()
        if constants:
            # The columns must keep their gradient, even if they are made under `no_grad`.
            with torch.inference_mode(False), torch.enable_grad():
                columns = {
                    name: as_argument(for_autograd(values)) for name, values in constants.items()
                }
                other.constants, other.game = constants, copy_with(self.game, columns)
                if any(x.requires_grad for x in columns.values()):
                    fill_cached(other.game)
            other._renew_traits()
        return other

    def reread(self) -> "Model":
        """The same games, whose cached properties follow the tensors that they capture."""
        other = self._copy()
        other.game = copy_with(self.game, {})
        with torch.enable_grad():
            fill_cached(other.game)
        return other

    def __getitem__(self, games: slice | Tensor) -> "Model":
        return self.with_constants({name: x[games] for name, x in self.constants.items()})

    def to(self, device: torch.device | str) -> "Model":
        other = self.with_constants({name: x.to(device) for name, x in self.constants.items()})
        if vector_names(self.plain):
            shared = shared_vectors(self.plain, device).items()
            other.game = copy_with(other.game, {k: x for k, x in shared if k not in self.constants})
        other.traits = self.traits
        return other

    @torch.no_grad()
    def inspected(self) -> "Model":
        """The model with all that must be known before it is called, found for all of its games."""
        model = self._copy()
        with on_cpu():
            if not is_built_in(self.plain):  # The built-in games are known to need none of this.
                empty = corners(self.game)
                found = (
                    inspection.not_finite(x.game, empty.for_games(x.games)) for x in self._parts()
                )
                model.methods = replace(self.methods, singular=frozenset().union(*found))
                model.self_discounting = self._is_self_discounting()
            if actions_of(self.plain):
                tried = ((x, probes(x.game).for_games(x.games)) for x in model._parts())
                model.action_table = reduce(
                    ActionTable.joined, (x._action_table_at(points) for x, points in tried)
                )
            elif "best_control" not in self.methods.own:
                model.minimiser = model._first_minimiser()
        for name in constant_names(self.plain) if self._in_tensors else ():
            if name not in self.constants and getattr(self.game, name) != getattr(self.plain, name):
                raise InputError(
                    f"{self.name} changes the constant {name} in place. Write x = x * y for x *= y."
                )
        model._renew_traits()
        return model

    @torch.no_grad()
    def learn_from(self, points: Points) -> bool:
        """Try what the minimiser or the table of actions assumes where the games really went.
        Returns whether that failed there, so that what was solved under it must be solved again."""
        if self.action_table is not None:
            known, self.action_table = (
                self.action_table,
                self.action_table.joined(self._action_table_at(points)),
            )
            if self.action_table.owner.equal(known.owner):
                return False
        elif self.minimiser is not None:
            structure, (u, mu, t) = self.minimiser.structure, points
            found = structure.joined(find_structure(self.at(t).deviating(u, mu), u, mu))
            if found.assumptions == structure.assumptions:
                return False
            self.minimiser = Minimiser(found)
        else:
            return False
        self._renew_traits()
        return True

    def _callable_game(self) -> Game:
        if not self._in_tensors:
            return inspection.with_vectors(self.plain)
        numbers = {name: getattr(self.plain, name) for name in constant_names(self.plain)}
        return copy_with(inspection.with_vectors(self.plain), inspection.as_tensors(numbers))

    def _copy(self) -> "Model":
        other = copy.copy(self)
        other.minimiser = self.minimiser and Minimiser(self.minimiser.structure)
        return other

    def _renew_traits(self) -> None:
        self.traits = Traits(self._at_on_cpu, self.game, self.games, self.planner)

    def _at_on_cpu(self, t: Tensor) -> Snapshot:
        return self.to("cpu").at(t)

    def _parts(self) -> Iterator["Model"]:
        """The batch on the CPU, in parts that an inspection can hold in memory."""
        size = max(1, AT_ONCE // (_INSPECTED_POINTS * self.breadth))
        for start in range(0, self.games, size):
            own = {k: x[start : start + size].detach() for k, x in self.constants.items()}
            yield self.with_constants(own).to("cpu")

    @torch.no_grad()
    def _first_minimiser(self) -> Minimiser:
        def structure(part: Model) -> Structure:
            u, mu, t = probes(part.game).for_games(part.games)
            return find_structure(Snapshot(part.game, t, part.methods).on_trial(mu), u, mu)

        with on_cpu():
            return Minimiser(reduce(Structure.joined, map(structure, self._parts())))

    def _action_table_at(self, points: Points) -> ActionTable:
        return find_action_table(Snapshot(self.game, points.t, self.methods), points.mu)

    def _is_self_discounting(self) -> bool:
        """A game may have the name `discount_rate` for a discount that it builds in, as a jump to
        a state without costs does. Such a game must not be discounted twice."""
        if not declares_discount(type(self.plain)) or callable(self.game.discount_rate):
            return False
        reads = torch.cat([inspection.reads_discount(x.game, x.games) for x in self._parts()])
        if reads.any() and not reads.all():
            raise InputError(
                f"Some of these games of {self.name} use discount_rate in their rates or costs, "
                "and others do not, so it is unclear whether to discount them. Give the rate that "
                "the game uses itself another name."
            )
        return bool(reads.all()) or inspection.is_built_with_discount(self.plain)
