"""A plain `torch.nn.Module` of the user's as the core of a network."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mfgflow.errors import InputError, call, require_choice
from mfgflow.model.task import Task
from mfgflow.networks.base import KINDS, Network
from mfgflow.networks.basis import Basis, Equivariant
from mfgflow.networks.choice import best_for
from mfgflow.networks.direct import Pointwise

NetworkLike: TypeAlias = "str | nn.Module | Callable[..., nn.Module]"
"""A network, its kind, or what builds one; or a plain module, or what builds one from its sizes."""

_BASIS_SETTINGS = ("times", "components", "outputs", "affine_first")


class Own:
    """A module of your own, and the frame in which it learns. Call it with a domain.

    Args:
        module: A class or function that is called as `module(inputs, outputs, **settings)`, and
            whose result maps (rows, inputs) to (rows, outputs). An instance has its sizes already:
            `domain.size + 1` and `domain.d`.
        frame: `pointwise` has the module give u from (t, parameters), in the place of `mlp`'s
            layers. With `basis`, `equivariant` or `auto` it takes the place of those networks'
            layers. The default is `auto`, or `pointwise` for an instance and with `standardize`.
        **settings: Further arguments of `module`. The frame's own, such as `standardize` or
            `times`, go to the frame unless `module` takes them.
    """

    def __init__(
        self, module: Callable[..., Any], /, frame: str | None = None, **settings: Any
    ) -> None:
        while isinstance(module, partial) and not module.args:
            settings, module = module.keywords | settings, module.func
        self.module, self.is_instance = module, isinstance(module, nn.Module)
        taken = [] if self.is_instance else [*inspect.signature(module).parameters][2:]
        fixed = self.is_instance or "standardize" in settings.keys() - taken
        self.frame = frame or ("pointwise" if fixed else "auto")
        require_choice("frame", self.frame, ("pointwise", "basis", "equivariant", "auto"))
        framing = {"standardize"} if self.frame == "pointwise" else set(_BASIS_SETTINGS)
        self.framing = {k: v for k, v in settings.items() if k in framing - set(taken)}
        self.settings = {k: v for k, v in settings.items() if k not in self.framing}
        if self.is_instance and (self.settings or self.frame != "pointwise"):
            raise InputError(
                "An instance has its sizes and settings already, and learns pointwise. Pass its "
                "class."
            )

    def __call__(self, domain: Task) -> Network:
        automatic = "basis" if domain.asymmetry else "equivariant"
        frame = automatic if self.frame == "auto" else self.frame
        return KINDS[f"own_{frame}"](domain, self, **self.framing)  # type: ignore[arg-type]

    def body(self, inputs: int, outputs: int) -> nn.Module:
        module = self.module
        built = module if self.is_instance else call(module, inputs, outputs, **self.settings)
        if not isinstance(built, nn.Module):
            raise InputError(f"A network must be a torch.nn.Module, not a {type(built).__name__}.")
        if any(map(nn.parameter.is_lazy, built.parameters())):
            with torch.no_grad():
                built(torch.zeros(2, inputs))
        return Rows(built)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Own":
        return copy.copy(self)


class Rows(nn.Module):
    """Shows a module (rows, inputs), whatever the leading axes, as batch normalisation needs."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x.flatten(0, -2)).unflatten(0, x.shape[:-1])


class OwnPointwise(Pointwise):
    kind = "own_pointwise"

    def __init__(self, domain: Task, own: Own, standardize: bool = True) -> None:
        super().__init__(domain, {"standardize": standardize})
        self.own, self.core = own, own.body(domain.size + 1, domain.columns)

    def weight_norm(self) -> None:
        return None


class OwnBasis(Basis):
    kind = "own_basis"

    def __init__(self, domain: Task, own: Own, **framing: Any) -> None:
        self.own = own
        super().__init__(domain, **framing)
        self.arguments = {name: self.arguments[name] for name in _BASIS_SETTINGS}

    def _body(self, inputs: int, outputs: int) -> nn.Sequential:
        return nn.Sequential(self.own.body(inputs, outputs))


class OwnEquivariant(OwnBasis, Equivariant):
    kind = "own_equivariant"


def own_module(network: Network) -> nn.Module | None:
    """The user's plain module within a network, if it has one."""
    return next((part.module for part in network.modules() if isinstance(part, Rows)), None)


def build_network(network: NetworkLike, domain: Task) -> Network:
    """The network for a domain. What takes one argument is given the domain, and what takes two
    is a plain module that is told its sizes."""
    if isinstance(network, str):
        require_choice("network", network, ["auto", *(k for k in KINDS if k[:4] != "own_")])
        return best_for(domain) if network == "auto" else KINDS[network](domain)  # type: ignore[call-arg]
    if isinstance(network, Network):
        if network.domain != domain:
            raise InputError("The network was built for another family. Give it family.domain.")
        if network.domain.target != domain.target:
            raise InputError(
                f"The network was built to learn {network.domain.target}. Give it "
                f'family.domain.learning("{domain.target}").'
            )
        return network
    if not callable(network):
        raise InputError(f"A network must be a torch.nn.Module or its class, not {network!r:.60}.")
    if isinstance(network, nn.Module) or not _takes_domain(network):
        keywords = dict(network.keywords) if isinstance(network, partial) else {}
        module = partial(network.func, *network.args) if isinstance(network, partial) else network
        return Own(module, **keywords)(domain)
    built = call(network, domain)
    if not isinstance(built, nn.Module):
        raise InputError(f"A network must be a torch.nn.Module, not a {type(built).__name__}.")
    return build_network(built, domain)


def _takes_domain(factory: Callable[..., Any]) -> bool:
    while isinstance(factory, partial) and not factory.args:
        factory = factory.func
    if isinstance(factory, type):
        return issubclass(factory, Network)
    arguments = list(inspect.signature(factory).parameters.values())
    return len(arguments) == 1 or any(a.name == "domain" for a in arguments[:1])
