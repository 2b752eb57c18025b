"""Matching a network with its data or with a checkpoint, and refusing those of another family."""

from typing import Any

import torch
from torch import Tensor

from mfgflow.data.module import GamesDataModule
from mfgflow.errors import InputError
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.networks.description import load_weights
from mfgflow.runs import edits
from mfgflow.runs.description import describe


def prepare_network(
    network: Network,
    prepared_for: dict[str, Any] | None,
    data: GamesDataModule,
    device: torch.device,
    fit: bool,
) -> dict[str, Any]:
    """Have the data serve the network, and for a fit, fit its closed-form parts if that is due.
    `prepared_for` describes the family that it had so far, and the result the one it has now."""
    family, description = data.family, describe(data.family)
    is_other = network.domain != family.domain or prepared_for not in (None, description)
    is_other = is_other or edits.is_edited(network, family)
    if network.domain != family.domain or (is_other and not fit):
        raise InputError(
            "The network belongs to another family than the data, or the game has been edited "
            "since. Use its own."
        )
    data.serve(network, device)
    network.family = family if network.uses_game else None
    if fit:
        data.describe_to(network)
    if fit and (is_other or not network.prepared):
        place = network.unit.device
        network.fit_outside(*(values.to(place) for values in data.labels("train")))
        network.to(place)
    return description


def network_weights(checkpoint: dict[str, Any]) -> dict[str, Tensor]:
    weights, prefix = checkpoint["state_dict"], "network."
    return {key.removeprefix(prefix): x for key, x in weights.items() if key.startswith(prefix)}


def take_weights(
    network: Network,
    saved: dict[str, Any],
    weights: dict[str, Tensor],
    family: Family | None,
    fit: bool,
) -> None:
    """Give a prepared network the weights of a checkpoint, which describes them in `saved`."""
    trained_on = network.trained_on
    theirs, ours = (x.get("adaptive", 0) for x in (saved.get("experience", {}), trained_on))
    if fit and theirs != ours:
        raise InputError(f"The checkpoint has adaptive={theirs}, and the data {ours}. Use its own.")
    load_weights(network, saved, weights)
    if family is not None and edits.is_edited(network, family):
        raise InputError(
            f"{family.model.name} or its terminal cost computes something else than it did for "
            "this checkpoint. Restore its code, or start a new fit."
        )
    if fit:
        network.trained_on = trained_on  # That of an earlier format holds less.


def require_same_recipe(own: dict[str, Any], recipe: list[str], has_second_order: bool) -> None:
    """`own` is our part of a checkpoint, and `recipe` names the optimizer, scheduler and loss."""
    if own["recipe"] != recipe or (own["finishing"] and not has_second_order):
        parts = ", ".join(own["recipe"] + ["the second-order phase"] * own["finishing"])
        raise InputError(
            f"The checkpoint continues with {parts}. Pass those, or start a new fit from "
            "load_from_checkpoint."
        )
