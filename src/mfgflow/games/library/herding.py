"""Two opinions and a wish to conform, in the style of Cecchin, Dai Pra, Fischer and Pelino."""

from dataclasses import dataclass

from torch import Tensor

from mfgflow.derivatives import positive_part
from mfgflow.games.base import Game
from mfgflow.games.library.shared import names_of_jumps


@dataclass(kw_only=True)
class Herding(Game):
    """A player changes opinion at a rate a >= 0, and pays a^2 / 2. With the terminal cost
    `Conformity` and a long horizon, either opinion can win."""

    T: float = 2.0

    states = ("-1", "+1")
    jumps = (("-1", "+1"), ("+1", "-1"))
    continuous_control = True
    control_names = property(names_of_jumps)

    def best_control(self, u: Tensor, mu: Tensor) -> Tensor:
        return positive_part(u - u.flip(0))

    def rates(self, control: Tensor, mu: Tensor) -> Tensor:
        return control

    def cost(self, control: Tensor, mu: Tensor) -> Tensor:
        return control**2 / 2
