"""What several built-in games need."""

import torch
from torch import Tensor

from mfgflow.errors import require_number
from mfgflow.games.base import Constant, Game


def require_non_negative(game: Game, *names: str) -> None:
    for name in names:
        require_number(name, getattr(game, name), at_least=0)


def best_effort(gain: Tensor, smooth: Constant = 0.0) -> Tensor:
    """The a in [0, 1] that minimises smooth a^2 / 2 - gain a."""
    if not isinstance(smooth, Tensor):
        return (gain / smooth).clamp(0, 1) if smooth else (gain > 0).to(gain.dtype)
    return torch.where(smooth > 0, (gain / smooth.clamp_min(1e-100)).clamp(0, 1), gain > 0)


def names_of_jumps(game: Game) -> list[str]:
    """The `control_names` of a game that has a control for each jump."""
    return [f"{source} → {target}" for source, target in game.jumps]
