"""A batch of fully specified games, as the solver sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from mfgflow.games.base import Constant
from mfgflow.games.populations import with_shares
from mfgflow.model.breaks import Cuts, cuts_along, distance_to, find_cuts
from mfgflow.model.model import Model
from mfgflow.model.probes import Points, spread
from mfgflow.model.snapshot import Snapshot
from mfgflow.model.traits import is_monotone

Function = Callable[[Tensor], Tensor]
"""From times (1 or games, times) to values (d, games, times)."""
Found = TypeVar("Found")

_REVIEWED = 96
"""The times along a flow at which the minimiser's assumptions are tried."""
_ENDS = 4
"""The distributions on which the terminal cost is tried for being monotone."""


@dataclass
class Problem:
    """`eta` is (games, d) and `kappa` is (games, k). The model has the games' constants."""

    model: Model
    eta: Tensor
    kappa: Tensor
    start: float = 0.0
    """When the games start from eta. The solver's times count from there."""

    def __len__(self) -> int:
        return len(self.eta)

    def __getitem__(self, games: slice | Tensor) -> "Problem":
        other = Problem(self.model[games], self.eta[games], self.kappa[games], self.start)
        return self._hand_cuts_to(other, lambda x: x if len(x) == 1 else x[games])

    def to(self, device: torch.device | str) -> "Problem":
        other = Problem(
            self.model.to(device), self.eta.to(device), self.kappa.to(device), self.start
        )
        return self._hand_cuts_to(other, lambda x: x.to(device))

    def with_tensors(self, eta: Tensor, kappa: Tensor, *constants: Tensor) -> "Problem":
        """The same games, with all that is known of them, from other `tensors` of equal values."""
        model = self.model.with_constants(dict(zip(self.constants, constants, strict=True)))
        return self._hand_cuts_to(Problem(model, eta, kappa, self.start), lambda x: x)

    def planned(self, planner: bool) -> "Problem":
        """The same games, as a planner's or as the players' own."""
        other = Problem(self.model.planned(planner), self.eta, self.kappa, self.start)
        return self._hand_cuts_to(other, lambda x: x)

    @property
    def tensors(self) -> list[Tensor]:
        """All that tells the games apart, each with a row for each game."""
        return [self.eta, self.kappa, *self.constants.values()]

    @property
    def device(self) -> torch.device:
        return self.eta.device

    @property
    def horizon(self) -> float:
        return self.model.game.T - self.start

    @property
    def constants(self) -> Mapping[str, Tensor]:
        return self.model.constants

    @property
    def timed(self) -> bool:
        return bool(self.model.methods.timed)

    @property
    def discount(self) -> Constant | None:
        return self.model.discount

    def at(self, t: Tensor) -> Snapshot:
        """The game at times that broadcast against (games, times)."""
        return self.model.at(t + self.start if self.start else t)

    def terminal(self, mu: Tensor) -> Tensor:
        """u(T) from mu(T), both (d, games, 1)."""
        return self.model.terminal(self.kappa.T.contiguous()[..., None], mu)

    def final_cost(self, mu: Tensor) -> Tensor:
        """What a player pays at T. A planner's u(T) adds what that player costs the others."""
        return self.model.final_cost(self.kappa.T.contiguous()[..., None], mu)

    @cached_property
    def initial(self) -> Tensor:
        """mu(0) as (d, games, 1). It keeps its gradient, even if first asked under `no_grad`."""
        with torch.inference_mode(False), torch.enable_grad():
            return self.eta.T.contiguous()[..., None]

    @cached_property
    def is_monotone(self) -> bool:
        """Whether the running and the terminal costs of all games look monotone in mu. Unless the
        rates depend on mu, the equilibrium is then unique."""
        return self.model.traits.monotone and self._has_monotone_end()

    @property
    def is_surely_unique(self) -> bool:
        """Whether Lasry and Lions' theorem applies. Only a built-in game is sure to fit it, since a
        steep cost can lie between the points of the trials."""
        return self.model.is_built_in and self.is_monotone and self.model.traits.unique

    @property
    def cuts(self) -> Cuts:
        """Where a game that depends on time changes abruptly, in the solver's times."""
        return Cuts(*((times - self.start).clamp_min(0) for times in self._cuts))

    def is_break(self, t: Tensor) -> Tensor:
        """Which of these edges (1 or games, count) of a mesh lie on a break."""
        if not self.timed:
            return torch.zeros_like(t, dtype=torch.bool)
        return distance_to(t, self.cuts.breaks) == 0

    def relearning(
        self, solve: Callable[[], Found], along: Callable[[Found], tuple[Function, Function]]
    ) -> Found:
        """Solve again as long as the answer's u and mu show something about the games that the
        solve did not allow for, such as a second well of the cost that only their flows meet."""
        while self.learn_from(*along(found := solve())):
            pass
        return found

    @torch.no_grad()
    def learn_from(self, u: Function, mu: Function) -> bool:
        """Inspect the games along a solution, which goes where no probe need have gone. Returns
        whether that showed anything new, in which case the solution is not to be trusted."""
        model = self.model

        def flow(t: Tensor) -> tuple[Tensor, Tensor]:
            own = (t - self.start).clamp(0, self.horizon)
            return u(own).nan_to_num(0, 0, 0), mu(own).nan_to_num(0, 0, 0).clamp_min(0)

        learned = False
        if model.minimiser or model.action_table:
            t = self.start + self.horizon * spread(self.eta.new_empty(1, _REVIEWED))
            learned = model.learn_from(Points(*flow(t), t))
        while self.timed and (more := cuts_along(model.at, model.game, self._cuts, flow)):
            self._cuts, learned = more, True
        return learned

    @cached_property
    def _cuts(self) -> Cuts:
        """In the game's own times."""
        return find_cuts(self.model.at, self.model.game, self.model.games, self.device)

    @torch.no_grad()
    def _has_monotone_end(self) -> bool:
        """Each game tries its own kappa on all pairs of a few distributions."""
        mu = spread(self.eta.new_empty(_ENDS, 1, self.eta.shape[1])).permute(2, 1, 0) ** 4
        flows = with_shares(self.model.plain, mu / mu.sum(0)).expand(-1, len(self), -1)
        costs = torch.cat([self.terminal(x).expand_as(x) for x in flows.split(1, 2)], 2)
        return is_monotone(costs[..., None], costs[:, :, None], flows[..., None], flows[:, :, None])

    def _hand_cuts_to(self, other: "Problem", change: Callable[[Tensor], Tensor]) -> "Problem":
        if "_cuts" in vars(self):
            other._cuts = Cuts(*map(change, self._cuts))
        return other
