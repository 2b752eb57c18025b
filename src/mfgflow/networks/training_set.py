"""What a network remembers of its training games, and the warnings of games unlike those."""

from typing import Any, TypedDict

import torch
from torch import Tensor

from mfgflow.errors import OutsideTraining, abridge, warn
from mfgflow.model.domain import Domain

_FAR = 0.25
"""Beyond the eta of the training games by this share of their range, eta is far outside."""
_ROUGH = 2.0
"""On a grid, a function is unusual if it is so many times rougher than any in training."""


class TrainingSet(TypedDict, total=False):
    """A summary of the training games. Saved files hold it under the key `experience`."""

    mixed: bool
    """Whether some of the games have mixed equilibria."""
    fingerprint: Any
    """What the game computed. Only `mfgflow.runs` writes and reads it."""
    adaptive: float
    eta_weights: list[float]
    eta_range: list[list[float]]
    """The least and the greatest mass of each state, if there are `eta_weights`."""
    roughness: dict[str, float]
    """The greatest of each function on a grid."""


def warn_of_unusual_games(domain: Domain, trained_on: TrainingSet, parameters: Tensor) -> None:
    remedy = "The prediction may be far off; check it with the solver"
    if outside := domain.outside(parameters):
        warn(f"{outside} {remedy}.", OutsideTraining)
    if "eta_range" in trained_on:
        eta, (low, high) = parameters[:, : domain.d], parameters.new_tensor(trained_on["eta_range"])
        slack = _FAR * (high - low) + 1e-3
        beyond = (eta < low - slack) | (eta > high + slack)
        for x in torch.nonzero(beyond.any(0))[:1, 0].tolist():
            warn(
                f"Far outside the data.eta_weights that were trained on (eta of "
                f"{domain.states[x]} in [{low[x]:.2g}, {high[x]:.2g}]): game "
                f"{_numbers(beyond.any(1))}. {remedy}.",
                OutsideTraining,
            )
    if "roughness" in trained_on:
        for name, roughness in domain.roughness(parameters).items():
            if (is_rough := roughness > _ROUGH * trained_on["roughness"][name] + 1e-9).any():
                warn(
                    f"{name} is far rougher than the functions that were trained on: game "
                    f"{_numbers(is_rough)}. {remedy}, or train with a lower data.smoothness.",
                    OutsideTraining,
                )


def _numbers(games: Tensor) -> str:
    """Those of the games in a mask, counted from one."""
    return abridge((torch.nonzero(games)[:, 0] + 1).tolist())
