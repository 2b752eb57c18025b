"""A learning task: the one argument from which a network is built."""

from dataclasses import dataclass, fields, replace
from typing import Any

from mfgflow.errors import require_choice
from mfgflow.model.domain import Domain
from mfgflow.targets import TARGETS, VALUE

LABEL_TIMES = 129
DEPTH, BASIS_TOLERANCE = 2, 1e-4
DEEPER, FINE_BASIS_TOLERANCE = 3, 3e-5
"""A run takes these where u has large derivatives in the parameters."""


@dataclass(frozen=True, eq=False)
class Task(Domain):
    """A domain, with what is to be learned on it and what a network should know of the game.

    It extends the domain because networks, also those of users, are built as `MLP(family.domain)`.
    Two tasks are equal if their domains are, and only the domain is stored with a family.
    """

    target: str = VALUE.name
    """The name of what is learned. `Network.target` is that target itself."""
    on_graph: bool = False
    """Whether the game asks for the graph network."""
    on_grid: bool = False
    """Whether the states are those of a `Grid`, and the control is continuous. Implicit rounds can
    diverge on other games."""
    breaks_move: bool = False
    """Whether the games have further breaks than the domain's, whose times vary."""
    depth: int = DEPTH
    """The hidden layers of a network with a time basis, where its own `depth` is auto."""
    label_times: int = LABEL_TIMES
    """The Chebyshev points of its labels, where its own `times` is left at the default."""
    basis_tolerance: float = BASIS_TOLERANCE
    """It drops directions while they hold less than this share of the affine fit's error."""

    @classmethod
    def on(cls, domain: Domain, **others: Any) -> "Task":
        return cls(**{x.name: getattr(domain, x.name) for x in fields(domain)} | others)

    def learning(self, target: str) -> "Task":
        """The task of learning `u`, `u_and_mu` or the `master_field` on the same domain."""
        require_choice("target", target, TARGETS)
        return replace(self, target=target)

    @property
    def columns(self) -> int:
        """The numbers that a network gives at each time: u, and then mu if it learns that."""
        return TARGETS[self.target].columns(self.d)
