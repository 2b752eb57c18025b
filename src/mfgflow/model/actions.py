"""A game with finite actions, as the game whose control is a mixed strategy.

The rates and the costs are affine in that mix. So the best one is pure and switches, and where
players are indifferent an equilibrium is mixed, just as under a bang-bang control.
"""

from torch import Tensor

from mfgflow.games.base import Game
from mfgflow.model.minimiser.action_table import ActionTable
from mfgflow.model.snapshot import Methods, Snapshot


class Choosing(Snapshot):
    """Its control has the layout of a mixed strategy in `minimiser.action_table`."""

    def __init__(self, game: Game, t: Tensor, methods: Methods, action_table: ActionTable) -> None:
        super().__init__(game, t, methods)
        self.action_table = action_table

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return self.action_table.best(self, u, mu)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        weights = control.unflatten(0, (-1, len(mu)))[:, self.jumps.ends(mu.device)[0]]
        return (weights * self.action_table.each(self, "rates", mu)).sum(0)

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return (control.unflatten(0, (-1, len(mu))) * self.action_table.each(self, "cost", mu)).sum(
            0
        )

    def shown(self, control: Tensor) -> Tensor:
        return self.action_table.mean(control)
