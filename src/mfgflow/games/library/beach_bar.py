"""The beach bar, in the style of MFGLib's."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mfgflow.errors import abridge, require_count
from mfgflow.games.base import MAX_STATES, Constant, Game, jumps_of
from mfgflow.games.library.shared import best_effort, names_of_jumps, require_non_negative

_FLOOR = 1e-20
"""It is added to each mass, so that the logarithm is finite at an empty place."""


@dataclass(kw_only=True)
class BeachBar(Game):
    """On a ring of n places, players want to be near the bar at n // 2 and away from crowds. They
    drift to each neighbour at the rate `noise`, and add an effort in [0, 1] for each."""

    T: float = 2.0
    n: int = 10
    noise: Constant = 0.25
    smooth: Constant = 0.0

    control_bounds = (0.0, 1.0)
    on_graph = True
    data_defaults = {"n_samples": 500, "n_corners": 8}
    control_names = property(names_of_jumps)

    def validate(self) -> None:
        require_count("n", self.n, 3, MAX_STATES)
        require_non_negative(self, "noise", "smooth")

    @cached_property
    def states(self) -> list[str]:
        return [str(x) for x in range(self.n)]

    @cached_property
    def jumps(self) -> list[tuple[str, str]]:
        return [(str(x), str((x + side) % self.n)) for side in (-1, 1) for x in range(self.n)]

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return best_effort(-jumps_of(self).gains(u) - 1 / self.n, self.smooth)

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return self.noise + control

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        distance = (torch.arange(self.n, device=mu.device) - self.n // 2).abs()[:, None, None]
        effort = control * (1 / self.n + self.smooth / 2 * control)
        return distance + (mu + _FLOOR).log() + jumps_of(self).sum_by_source(effort)

    def _caveat(self, u: Tensor, mu: Tensor) -> str:
        if not (places := torch.nonzero(mu.amin((1, 2)) < _FLOOR)[:, 0].tolist()):
            return ""
        return (
            f"The mass at the place(s) {abridge(places)} falls below the {_FLOOR:g} that the cost "
            "adds to it in the logarithm, so u there rests on that floor. Raise noise, lower n, "
            "or start with some mass at each place."
        )
