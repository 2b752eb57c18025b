"""A pilot sample: a few games of a family, which show what kind of family it is before any label
is solved."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.console import log
from mfgflow.data.cache import NUMERICS, Cache, Entry
from mfgflow.data.draws import Draws
from mfgflow.data.settings import DrawSettings
from mfgflow.formats.whole import digest
from mfgflow.model.family import Family
from mfgflow.model.problem import Problem
from mfgflow.resources import faster_device
from mfgflow.runs.description import describe
from mfgflow.runs.edits import Seal
from mfgflow.solver.picard.linear import MATRIX_STATES, SPARSE_RATES
from mfgflow.solver.search import ROUGH, require_unique
from mfgflow.solver.time.refinement import first_rates

_GAMES, _SEARCHED_IF_EXPENSIVE = 12, 2
"""The games that are searched for several equilibria, and for mixed ones. Large stiff games take
seconds from each start, so fewer of them are searched for several."""


class Pilot:
    """It needs no network, so a run can ask it before it builds one. The sampler goes on with its
    cache and its device. With `by_size`, small work is solved on the CPU, whatever the device."""

    def __init__(
        self, family: Family, settings: DrawSettings, device: torch.device, by_size: bool = False
    ) -> None:
        self.family, self.settings, self.device, self.by_size = family, settings, device, by_size
        self.cache, self.seal = Cache(settings.cache_dir), Seal(family)
        self.family_key = digest(describe(family))

    @cached_property
    def stiffness(self) -> float:
        """T times the rate at which the boundary layers of a typical game decay."""
        problem = self._games()
        return float(first_rates(problem).median()) * problem.horizon

    @property
    def is_expensive(self) -> bool:
        """Whether the games are large and stiff, so that Newton's method takes them one by one."""
        return self.family.domain.d > MATRIX_STATES and self.stiffness > SPARSE_RATES

    def has_mixed_games(self) -> bool:
        problem = self._games()
        if not problem.model.traits.bang_bang:
            return False
        found = self._cached(lambda: {"mixed": ROUGH.solve_in_chunks(problem).mixed}, "mixed")
        return bool(found["mixed"].any())

    def check_uniqueness(self) -> None:
        def search() -> Entry:
            problem = self._games()
            if not problem.is_surely_unique:
                tried = problem[:_SEARCHED_IF_EXPENSIVE] if self.is_expensive else problem
                log.info("Searching %d sampled games for several equilibria.", len(tried))
                require_unique(tried)
            return {}

        if not self.family.domain.planner:  # A planner takes the cheapest of several plans.
            self._cached(search)

    def notice_edits(self) -> bool:
        """Whether the game computes something else than when this was last asked."""
        if is_edited := self.seal.is_outdated():
            self.seal = Seal(self.family)
        return is_edited

    def placed(self, parameters: Tensor, games: int) -> Problem:
        """The games with these parameters, on the device that suits so many."""
        problem = self.family.problem(parameters)
        work = games * problem.model.breadth
        return problem.to(faster_device(self.device, work) if self.by_size else self.device)

    def _games(self) -> Problem:
        drawn = Draws(self.family, self.settings).block("uniqueness", 0, _GAMES)
        return self.placed(drawn.games, _GAMES)

    def _cached(self, find: Callable[[], Entry], *purpose: str) -> Entry:
        weights = self.settings.uneven_weights or ()
        length = self.settings.field_length(self.family)
        parts = [NUMERICS, self.family_key, self.settings.seed, *weights, *purpose]
        key = digest([*parts, f"smoothness {length}"] if length else parts)
        return self.cache.get(key, self.seal.accepts, lambda: self.seal.on_finding(find()))
