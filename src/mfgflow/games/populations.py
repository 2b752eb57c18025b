"""Several populations in one game. mu is still one distribution over all of their states."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, require_number, suggest

_ROUNDING = 1e-9


class Population(NamedTuple):
    """States that nobody enters or leaves, and the share of all players that they hold."""

    name: str
    share: float
    states: Sequence[str]


def populations_of(game: Any) -> list[Population]:
    """A game may have the name `populations` for something of its own, and then has none."""
    listed = getattr(game, "populations", ())
    listed = [listed] if isinstance(listed, Population) else listed
    if not isinstance(listed, tuple | list):
        return []
    return [x for x in listed if isinstance(x, Population)]


def require_populations(game: Any) -> None:
    """They must divide the states among them, and no jump may lead from one to another."""
    if not (populations := populations_of(game)):
        return
    for name, share, states in populations:
        require_number(f"The share of the population '{name}'", share, above=0)
        if isinstance(states, str):
            raise InputError(f"The states of the population '{name}' must be a tuple of names.")
    if abs((total := sum(x.share for x in populations)) - 1) > _ROUNDING:
        raise InputError(f"The shares of the populations sum to {total:.10g}. Make that 1.")
    counts, known = Counter(state for x in populations for state in x.states), [*game.states]
    for state in counts.keys() - set(known):
        raise InputError(f"A population has the state '{state}'. {suggest(str(state), known)}")
    if wrong := [state for state in known if counts[state] != 1]:
        raise InputError(f"Each state must be in exactly one population: see {abridge(wrong)}.")
    home = {state: number for number, x in enumerate(populations) for state in x.states}
    for source, target in game.jumps:
        if home.get(source) != home.get(target):
            raise InputError(
                f"The jump {source} -> {target} leaves a population, whose share is fixed. Make "
                "those two populations one."
            )


class Shares:
    """Sums over each population, of arrays with the states on their first axis. A game without
    populations has one."""

    def __init__(self, states: Sequence[str], populations: Sequence[Sequence[Any]]) -> None:
        listed = [Population(*x) for x in populations or [("all", 1.0, states)]]
        home = {state: number for number, x in enumerate(listed) for state in x.states}
        self.names = [x.name for x in listed]
        self.home = torch.tensor([home[state] for state in states], device="cpu")
        """The number of each state's population."""
        self.shares = torch.tensor([x.share for x in listed], dtype=torch.float64, device="cpu")

    @classmethod
    def of(cls, game: Any) -> "Shares":
        return cls(game.states, populations_of(game))

    def totals(self, values: Tensor) -> Tensor:
        """(populations, ...)"""
        totals = values.new_zeros(len(self.shares), *values.shape[1:])
        return totals.index_add(0, self.home.to(values.device), values)

    def mean(self, values: Tensor, mu: Tensor) -> Tensor:
        """For each state, the mean of the values over the players of its population."""
        return (self.totals(mu * values) / self.totals(mu))[self.home.to(mu.device)]

    def kept(self, mu: Tensor) -> Tensor:
        """mu with each population scaled to its share. One that is empty is spread evenly."""
        home = self.home.to(mu.device)
        mu = mu + (self.totals(mu) == 0)[home]
        shares = self.shares.to(mu).view(-1, *[1] * (mu.ndim - 1))
        return mu * (shares / self.totals(mu))[home]


def with_shares(game: Any, mu: Tensor) -> Tensor:
    """Distributions (d, ...) that were made without regard to populations, as ones of this game."""
    return Shares.of(game).kept(mu) if populations_of(game) else mu
