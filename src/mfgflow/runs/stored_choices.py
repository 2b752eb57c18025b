"""Reading the choices of a stored run, in any format.

From format 4 on, `run.json` holds the whole record. Earlier runs kept at most three of its values,
and operators keep none, so their choices are inferred here from the network that they saved.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from mfgflow.errors import InputError
from mfgflow.model.task import BASIS_TOLERANCE, DEEPER, FINE_BASIS_TOLERANCE, LABEL_TIMES
from mfgflow.networks.description import target_of
from mfgflow.runs.choices import SETTINGS, Choice, Kept

_FIRST_WITH_REASONS = 4


def kept_on_resuming(record: dict[str, Any], checkpoint: Path, has_init: bool) -> Kept | None:
    """What a run takes over from its own `run.json`. It is None for an earlier format that has no
    sound checkpoint, since that run starts afresh."""
    if record["format_version"] >= _FIRST_WITH_REASONS:
        return {name: choice for name, choice in _recorded(record).items() if choice.automatic}
    if (network := _network_in(checkpoint)) is None:
        return None
    reason = "the checkpoint was trained so"
    share = Choice(network.get("experience", {}).get("adaptive", 0.0), reason)
    layers = _layers_of(network, reason) if has_init else {}
    return _shape_of(network, reason) | layers | {"adaptive": share}


def kept_from_init(network: dict[str, Any]) -> Kept:
    """What a run takes over from the weights that it starts from, whose description is given."""
    reason = "the weights of init were trained so"
    return _shape_of(network, reason) | _layers_of(network, reason)


def recorded_values(record: dict[str, Any]) -> dict[str, Any]:
    """The values that a `run.json` holds, by their settings."""
    if record["format_version"] < _FIRST_WITH_REASONS:
        return record.get("choices", {})
    return {SETTINGS[name]: choice.value for name, choice in _recorded(record).items()}


def _recorded(record: dict[str, Any]) -> dict[str, Choice]:
    with suppress(KeyError, TypeError, AttributeError):
        if record["choices"].keys() <= SETTINGS.keys():
            return {name: Choice(**choice) for name, choice in record["choices"].items()}
    raise InputError("The choices in the run's run.json are damaged. Restore it, or train again.")


def _network_in(checkpoint: Path) -> dict[str, Any] | None:
    """Its description, which is empty in format 1."""
    with suppress(Exception):  # A damaged checkpoint is reported when it is to be loaded.
        saved = torch.load(checkpoint, map_location="cpu", weights_only=True)
        return saved.get("mfgflow", {}).get("network", {})
    return None


def _shape_of(network: dict[str, Any], reason: str) -> Kept:
    """The rule for the label times only ever adds some, so fewer than usual were given."""
    times = network.get("arguments", {}).get("times")
    values = {
        "target": target_of(network),
        "network": network.get("kind"),
        "label_times": max(times, LABEL_TIMES) if isinstance(times, int) else LABEL_TIMES,
    }
    return {name: Choice(value, reason) for name, value in values.items()}


def _layers_of(network: dict[str, Any], reason: str) -> Kept:
    """The tolerance of a basis is not saved. The rule gives the fine one with the greater depth."""
    depth = network.get("arguments", {}).get("depth")
    tolerance = FINE_BASIS_TOLERANCE if depth == DEEPER else BASIS_TOLERANCE
    kept = {"basis_tolerance": Choice(tolerance, reason)}
    return kept | ({"depth": Choice(depth, reason)} if isinstance(depth, int) else {})
