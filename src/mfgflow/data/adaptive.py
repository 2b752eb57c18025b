"""Training games that are drawn where the operator is worst (`data.adaptive`).

Training starts on the other games. Each round then draws candidates, most of them near the faces
of the box, and adds those on which the operator estimates its own error to be largest. Only those
are solved.
"""

import math
import warnings

import torch
from torch import Tensor

from mfgflow.data.draws import Draws
from mfgflow.errors import InputError, MfgflowWarning
from mfgflow.networks import Network
from mfgflow.operator import Operator

_ROUNDS, _CANDIDATES_EACH = 8, 10
_SPAN = 0.6
"""The rounds are spread over this share of their epochs, so that the last games are learned too."""


def require_suited(network: Network | None) -> None:
    if network is None:
        raise InputError("data.adaptive needs a FlowMapModule, whose errors it follows.")
    if network.uses_game:
        raise InputError(
            f"data.adaptive cannot help network={network.kind}, which is fitted in closed form "
            "before the first round. Set it to 0, or use network=basis."
        )


def round_sizes(games: int) -> list[int]:
    """How many of so many games each round adds."""
    rounds = min(_ROUNDS, games)
    return [len(range(number, games, rounds)) for number in range(rounds)]


def rounds_due(games: int, epoch: int, epochs: range) -> int:
    """How many rounds come before an epoch, if they are to take place within `epochs`."""
    rounds = len(round_sizes(games))
    starts = (math.ceil(_SPAN * (len(epochs) - 1) * (k + 1 / 2) / rounds) for k in range(rounds))
    return sum(epochs.start + start <= epoch for start in starts)


@torch.no_grad()
def hardest_games(operator: Operator, draws: Draws, number: int, count: int) -> Tensor:
    """The parameters (count, size) of the games that the round with this number adds."""
    candidates = draws.block("candidate", number, _CANDIDATES_EACH * count).games
    # The operator is meant to be poor on these games, so its warnings of that tell nothing.
    with warnings.catch_warnings(action="ignore", category=MfgflowWarning):
        asked = operator.domain.arguments(candidates)
        estimates = operator.predict(**asked, times=2, exploitability=True).error_estimate
    assert estimates is not None
    return candidates[estimates.cpu().nan_to_num(torch.inf).topk(count).indices]
