"""The networks that learn a flow map."""

from mfgflow.networks.base import KINDS, Network
from mfgflow.networks.basis import Basis, Equivariant
from mfgflow.networks.choice import best_for
from mfgflow.networks.direct import MLP, FixedGrid, ResNet
from mfgflow.networks.fourier import Fourier
from mfgflow.networks.graph import GraphNetwork
from mfgflow.networks.moments import Moments
from mfgflow.networks.own import Own

__all__ = [
    "KINDS",
    "MLP",
    "Basis",
    "Equivariant",
    "FixedGrid",
    "Fourier",
    "GraphNetwork",
    "Moments",
    "Network",
    "Own",
    "ResNet",
    "best_for",
]
