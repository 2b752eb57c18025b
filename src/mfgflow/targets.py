"""What an operator learns: the value function u, u with the flow mu, or the master field U.

A target says which labels are solved, what the outputs of a network are, and how a prediction
follows from those. Other modules ask the target, and never test its name.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol

from torch import Tensor

from mfgflow.errors import InputError

_LEAST_MASS = 1e-300
"""So that even a network that gives no mass at all gives a distribution."""


class Predictor(Protocol):
    """The two ways in which players can read a network."""

    def u(self, t: Tensor) -> Tensor:
        """The network's output at the initial distribution."""

    def closed_loop(self) -> Callable[[Tensor], Tensor]:
        """Its output along the flow to which that output itself leads."""


class Target:
    """The value function u(t, x). The flow follows from it by the forward equation."""

    name: ClassVar[str] = "u"
    learns_mu: ClassVar[bool] = False
    """Whether the labels and the outputs hold mu after u."""
    is_field: ClassVar[bool] = False
    """Whether the outputs are U(t, x, eta), from which u follows only by playing the game out."""
    most_games: ClassVar[int | None] = None
    """The limit of `data.n_samples=auto`, where a label is expensive."""

    def start_times(self, count: int) -> int | None:
        """From how many times a game is solved for its label, if not from time 0 alone. `count` is
        `data.start_times`."""
        return None

    def require_covered_by(self, eta_weights: list[float] | None) -> None:
        """Refuse Dirichlet weights of eta that would leave out games which the target needs."""

    def columns(self, d: int) -> int:
        """The outputs at each time, for d states."""
        return d

    def split(self, outputs: Tensor) -> tuple[Tensor, Tensor | None]:
        """u or U, and mu if it is learned, each (..., d), from outputs (..., columns)."""
        return outputs, None

    def value(self, predictor: Predictor) -> Callable[[Tensor], Tensor]:
        """The u that the players follow, as a function of time."""
        return predictor.u

    def takes_learned_mu(self, asked: bool, mixed: bool) -> bool:
        """Whether a prediction's mu is the network's own. `asked` is whether the caller wants that,
        and `mixed` whether the family has mixed equilibria."""
        if asked:
            raise InputError("This operator has not learned mu. Train with target=u_and_mu.")
        return False


class ValueAndFlow(Target):
    """u(t, x) and mu(t, x). The flow of a mixed equilibrium does not follow from u."""

    name = "u_and_mu"
    learns_mu = True

    def columns(self, d: int) -> int:
        return 2 * d

    def split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        d = outputs.shape[-1] // 2
        mu = outputs[..., d:].clamp_min(_LEAST_MASS)
        return outputs[..., :d], mu / mu.sum(-1, keepdim=True)

    def takes_learned_mu(self, asked: bool, mixed: bool) -> bool:
        return asked or mixed


class MasterField(Target):
    """U(t, x, eta): the value of the game that starts from eta at time t."""

    name = "master_field"
    is_field = True
    most_games = 1000

    def start_times(self, count: int) -> int:
        return count

    def require_covered_by(self, eta_weights: list[float] | None) -> None:
        if eta_weights:
            raise InputError(
                "target=master_field must hold wherever a flow goes, and eta_weights would "
                "leave that out. Set all its weights to 1."
            )

    def value(self, predictor: Predictor) -> Callable[[Tensor], Tensor]:
        return predictor.closed_loop()


VALUE, VALUE_AND_FLOW = Target(), ValueAndFlow()
TARGETS = {target.name: target for target in (VALUE, VALUE_AND_FLOW, MasterField())}
