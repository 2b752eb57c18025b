"""The search from several starts, by which a game is tried for having several solutions.

It serves the warnings of several equilibria here, the list of them in `several`, the choice among a
planner's plans in `planner`, and the same for steady states in `steady`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic

import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, warn
from mfgflow.games.populations import with_shares
from mfgflow.model.problem import Problem
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.solution import Answer, Solution
from mfgflow.solver.time.paths import Paths

ROUGH = Accurate(tolerance=1e-5, accuracy=1e-4, max_iterations=300)
"""The solver of a search, which only has to tell equilibria apart."""
DISTINCT = 1e-2
"""Two rough flows that differ by this much, a hundred times their accuracy, are not the same."""
_DISTINCT_AND_EXACT = 1e-3
"""The same for answers at full accuracy, of which mixed ones are the least exact."""
MOST_SEARCHED = 256
"""So many games of a batch are searched, since a search takes several times as long as a solve."""
_CONCENTRATED_STARTS = 4
_COMPARED = 21
"""The times at which flows are compared."""


@dataclass
class Search(Generic[Answer]):
    """The games of a batch, solved from each of several starts."""

    problem: Problem
    answers: list[Answer]
    """That of the whole batch from each start."""

    @property
    def successes(self) -> Tensor:
        """The number of starts from which each game was solved, (games,)."""
        return torch.stack([x.converged for x in self.answers]).sum(0)

    def spread(self) -> Tensor:
        """By how much mu differs between the starts, (games,). It is NaN where fewer than two of
        the solves converged."""
        t, converged = spaced_times(self.problem), torch.stack([x.converged for x in self.answers])
        mu = torch.stack([x.mu.at(t) for x in self.answers])
        mu = mu.where(converged[:, None, :, None], torch.nan)
        gaps = (mu.nan_to_num(-1).amax(0) - mu.nan_to_num(2).amin(0)).amax((0, 2))
        return gaps.masked_fill(self.successes < 2, torch.nan)

    def cheapest(self, cost: Callable[[Answer], Tensor]) -> tuple[Tensor, Tensor]:
        """Each game's least cost and the number of the start that led to it, both (games,). That
        cost is infinite where no solve converged."""
        costs = [cost(x).masked_fill(~x.converged, torch.inf) for x in self.answers]
        least, start = torch.stack(costs).min(0)
        return least, start

    def distinct(self) -> list[Answer]:
        """The first of each group of equal answers, for a batch of one game."""
        t, kept = spaced_times(self.problem), list[tuple[Answer, Tensor]]()
        for answer in (answer for answer in self.answers if answer.converged):
            flow = answer.mu.at(t)
            if all((flow - other).abs().max() > _DISTINCT_AND_EXACT for _, other in kept):
                kept.append((answer, flow))
        return [answer for answer, _ in kept]


def search_roughly(problem: Problem, starts: Sequence[Tensor]) -> Search[Solution]:
    """All starts are solved as one batch. Each is a flow (d, games, times) at equally spaced times,
    or (d, games, 1) if it is constant."""
    t = spaced_times(problem, max(2, *(start.shape[2] for start in starts)))
    flows = torch.cat([start.expand(-1, -1, len(t)) for start in starts], 1)
    positions = torch.arange(flows.shape[1], device=problem.device)
    found = ROUGH.solve_in_chunks(problem[positions % len(problem)], Paths(t[None], flows))
    return Search(problem, [found.of(games) for games in positions.split(len(problem))])


def concentrated_starts(problem: Problem) -> list[Tensor]:
    """A few distributions (d, games, 1), each with a whole population in one state."""
    d = problem.eta.shape[1]
    states = torch.linspace(0, d - 1, min(d, _CONCENTRATED_STARTS)).long()
    corners = torch.nn.functional.one_hot(states, d).to(problem.eta).T
    return [
        *with_shares(problem.model.plain, corners)[:, None].expand(-1, len(problem), -1).split(1, 2)
    ]


def spaced_times(problem: Problem, count: int = _COMPARED) -> Tensor:
    return torch.linspace(0, problem.horizon, count, dtype=torch.float64, device=problem.device)


def require_unique(problem: Problem) -> None:
    gaps = _spread_of_flows(problem)
    if several := int((gaps > DISTINCT).sum()):
        raise InputError(
            f"{several} of {len(gaps)} sampled games have several equilibria: from different "
            f"starts, mu differs by up to {gaps.nan_to_num(0).max():.2g}. Their labels would "
            "contradict each other. Weaken the attraction between players, or set "
            "data.check_uniqueness=false to learn the equilibrium that the solver reaches from eta."
        )
    if failed := int(gaps.isnan().sum()):
        warn(
            f"{failed} of {len(gaps)} sampled games could not be searched for several equilibria, "
            "since the solves from other starts did not converge."
        )


def warn_of_several(problem: Problem, name: Callable[[int], str]) -> None:
    """Try other starts too, unless the games fit Lasry and Lions' theorem of uniqueness."""
    if problem.is_monotone and problem.model.traits.unique:
        return
    gaps = _spread_of_flows(problem[:MOST_SEARCHED])
    if several := torch.nonzero(gaps > DISTINCT)[:, 0].tolist():
        warn(
            f"Game {abridge(map(name, several))} has other equilibria than the one that is given: "
            f"from other starts, mu differs by up to {gaps.nan_to_num(0).max():.2g}. "
            "equilibria=true lists those of a game, and start= picks one."
        )
    if failed := torch.nonzero(gaps.isnan())[:, 0].tolist():
        warn(
            f"Game {abridge(map(name, failed))} may have other equilibria. No solve from another "
            "start converged."
        )
    if len(problem) > MOST_SEARCHED:
        warn(f"Only the first {MOST_SEARCHED} games were searched for other equilibria.")


def _spread_of_flows(problem: Problem) -> Tensor:
    return search_roughly(problem, [problem.initial, *concentrated_starts(problem)]).spread()
