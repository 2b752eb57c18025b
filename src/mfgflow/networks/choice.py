"""`network=auto`."""

import inspect
from typing import Any

from mfgflow.model.task import Task
from mfgflow.networks.base import Network
from mfgflow.networks.basis import Basis, Equivariant
from mfgflow.networks.graph import MOST_IMPLICIT, GraphNetwork
from mfgflow.networks.moments import Moments
from mfgflow.targets import TARGETS

_FEW_POINTS = 32
"""Up to so many states of a grid, a network can learn a weight for each."""
_LAYERS = ("width", "depth", "activation")
_ON_A_GRID: dict[str, Any] = {"times": 64, "goal": 1e-5}
"""Stiff games have thin layers at both ends of time. Their hardest games also need more rounds than
the typical one, by which the goal is judged."""
REASONS = {
    GraphNetwork.kind: "the states lie on a graph or a grid, along which weights can be shared",
    Moments.kind: (
        "the grid is large, and its size, a master field, a moving break or a setting of the "
        "time basis rules out the graph network"
    ),
    Equivariant.kind: "the family treats all states alike",
    Basis.kind: "the states differ, so they cannot share weights",
}
"""Why `best_for` takes each kind."""


def best_for(domain: Task, **arguments: Any) -> Network:
    """Shared weights where the family allows them: among all states, or along a graph or a grid.
    A large grid that the graph network does not suit is seen through its moments.

    It takes the arguments of `Basis`. One that changes the time basis asks for such a network.
    """
    defaults = {name: x.default for name, x in inspect.signature(Basis).parameters.items()}
    chosen = {name: x for name, x in arguments.items() if x != defaults.get(name)}
    is_local = domain.on_graph or (domain.on_grid and domain.d <= MOST_IMPLICIT)
    suits = is_local and not TARGETS[domain.target].is_field and not domain.breaks_move
    if suits and chosen.keys() <= {*_LAYERS}:
        return GraphNetwork(domain, **chosen, **(_ON_A_GRID if domain.on_grid else {}))
    if domain.grid and domain.d > _FEW_POINTS:
        return Moments(domain, **chosen)
    return Basis(domain, **arguments) if domain.asymmetry else Equivariant(domain, **arguments)
