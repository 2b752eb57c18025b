"""A network as plain values, for saved operators and checkpoints, and the way back."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mfgflow.errors import InputError
from mfgflow.model.domain import Domain
from mfgflow.model.task import Task
from mfgflow.networks.base import KINDS, Network
from mfgflow.networks.own import NetworkLike, Own, own_module
from mfgflow.targets import VALUE

_FREE_TO_CHANGE = ("dropout", "components", "outputs")
"""A network's arguments that do not change what its saved weights mean."""
_PROBE_TOLERANCE = 1e-3
"""In the network's own unit: above float32's rounding on any device, below any other function."""


def name_of(network: Network) -> str:
    """The kind of a built-in network, and otherwise the user's class."""
    module = own_module(network) or network
    return network.kind if module is network and network.is_built_in() else type(module).__name__


def describe_network(network: Network) -> dict[str, Any]:
    """The kind and arguments. For a user's code also its name, and what it answers to one game."""
    description: dict[str, Any] = {"kind": network.kind, "arguments": dict(network.arguments)}
    description |= {"target": network.target.name, "experience": network.trained_on}
    if hasattr(network, "own"):
        own: Any = network.own
        plain = json.loads(json.dumps(own.settings, default=lambda _: None))
        description["settings"] = {k: v for k, v in plain.items() if _equal(v, own.settings[k])}
        description["unsaved"] = sorted(own.settings.keys() - description["settings"].keys())
    if hasattr(network, "own") or not network.is_built_in():
        description |= {"name": name_of(network), "probe": _probe(network).tolist()}
    return description


def target_of(saved: dict[str, Any]) -> str:
    """The name of a described network's target. Format 1 names none, and learned u alone."""
    return saved.get("target", VALUE.name)


def rebuild_network(
    saved: dict[str, Any],
    domain: Domain,
    weights: Mapping[str, Tensor],
    given: "NetworkLike | None" = None,
) -> Network:
    """The described network with its weights. A user's own class, or an instance, is handed in."""
    task = Task.on(domain).learning(target_of(saved))
    with torch.random.fork_rng(devices=[]):  # loading leaves the caller's seed alone
        if "name" in saved:
            network = _own_network(saved, task, given)
        elif given is None or given is KINDS[saved["kind"]]:
            network = KINDS[saved["kind"]](task, **saved["arguments"])
        else:
            raise InputError(f"The network is a built-in {saved['kind']}. Do not name one.")
        load_weights(network, saved, weights)
    return network


def load_weights(
    network: Network, saved: dict[str, Any], weights: Mapping[str, Tensor], probe: bool = True
) -> None:
    """Give a network saved weights, unless they would mean something else in it."""
    name = saved.get("name", saved["kind"])
    if name_of(network) != name:
        raise InputError(f"The weights were trained with {name}, not with {name_of(network)}.")
    ours = {"kind": network.kind, "target": network.target.name, **network.arguments}
    theirs = saved | {"target": target_of(saved)} | saved["arguments"]
    for key, value in ours.items():
        if key not in _FREE_TO_CHANGE and not _equal(theirs.get(key), value):
            raise InputError(
                f"The weights were trained with {key} {theirs.get(key)!r:.60}, not {value!r:.60}."
            )
    remedy = "Restore its code, or pass an instance built as for training."
    try:
        network.load_state_dict(weights)
    except RuntimeError:
        raise InputError(f"{name} has other layers than it was trained with. {remedy}") from None
    network.trained_on = saved.get("experience", {}).copy()
    if probe and "probe" in saved:
        gap = (_probe(network) - torch.tensor(saved["probe"], dtype=torch.float64)).abs().max()
        if gap > max(_PROBE_TOLERANCE, 10 * torch.finfo(network.dtype).eps) * float(network.unit):
            raise InputError(
                f"{name} computes something else than it did in training. {remedy} A random "
                "tensor is saved only if it is a weight or a buffer (register_buffer)."
            )


def _own_network(saved: dict[str, Any], domain: Task, given: Any) -> Network:
    kind, name, is_plain = saved["kind"], saved["name"], "settings" in saved
    if given is None and (is_plain or kind not in KINDS):
        raise InputError(
            f"This needs the class {name}, and mfgflow never imports what a saved file names. "
            f"Name it as network=your_module.{name}, or pass it to the loading call as network."
        )
    if isinstance(given, Network):
        return given
    if not is_plain:
        return (KINDS[kind] if given is None else given)(domain, **saved["arguments"])
    own = given if isinstance(given, Own) else Own(given)
    for key in () if own.is_instance else set(saved.get("unsaved", ())) - own.settings.keys():
        raise InputError(
            f"{name}'s setting '{key}' is an object, which is not saved. Give it again, as in "
            f"partial({name}, {key}=...) or 'network={{_target_:your_module.{name},{key}:...}}'."
        )
    own = Own(own.module, **({} if own.is_instance else saved["settings"] | own.settings))
    if isinstance(given, nn.Module) and kind != "own_pointwise":
        raise InputError(f"{name} is told its sizes when it is loaded. Pass the class itself.")
    return KINDS[kind](domain, own, **saved["arguments"])  # type: ignore[arg-type]


@torch.no_grad()
def _probe(network: Network) -> Tensor:
    """A few values of u at a fixed game, which tell whether the code is still the same."""
    domain, device = network.domain, network.unit.device
    low, high = domain.box()
    parameters = low.lerp(high, torch.linspace(0.1, 0.9, domain.size, dtype=torch.float64))
    parameters[: domain.d] /= parameters[: domain.d].sum()
    with network.evaluating():
        u = network(parameters[None].to(device), domain.times(4).to(device))
    return u[0, :, :4].flatten().cpu()


def _equal(plain: Any, value: Any) -> bool:
    """Whether a setting came through JSON whole. One that did not is given again on loading."""
    if isinstance(value, list | tuple):
        fits = isinstance(plain, list | tuple) and len(plain) == len(value)
        return fits and all(map(_equal, plain, value))
    return isinstance(value, int | float | str | dict | None) and plain == value
