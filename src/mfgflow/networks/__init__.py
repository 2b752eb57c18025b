"""The networks that learn a flow map."""

from mfgflow.networks.base import Network
from mfgflow.networks.basis import Basis, Equivariant, best_for
from mfgflow.networks.direct import MLP, FixedGrid, ResNet

KINDS: dict[str, type[Network]] = {c.kind: c for c in (MLP, ResNet, FixedGrid, Basis, Equivariant)}
"""The only classes that loading an operator will build."""

__all__ = ["KINDS", "MLP", "Basis", "Equivariant", "FixedGrid", "Network", "ResNet", "best_for"]
