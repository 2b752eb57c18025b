"""How errors in u and mu are measured."""

import torch
from torch import Tensor

from mfgflow.solver.time.elements import NODES

LARGE_U = 1e3
"""Above this, bounds on errors in u are relative, since rounding would keep them from being met."""
WHOLE_ERROR = 10.0
"""The error of a whole solution may be so many times the bound on that of one element."""


def allowed_error(accuracy: float, tolerance: float) -> float:
    return WHOLE_ERROR * max(accuracy, tolerance)


def describe_error(errors: Tensor) -> str:
    """The largest of some estimates that are above what is allowed, for a warning."""
    if errors.isinf().any():
        return "an unknown amount, since no finer mesh could be solved"
    return f"{float(errors.max()):.1g}, which is more than {WHOLE_ERROR:g} times solver.accuracy"


@torch.no_grad()
def distance(first: Tensor, second: Tensor, scale: Tensor | None = None) -> Tensor:
    """The largest difference within each game, of two (d, games, nodes). A `scale`
    (d, games, elements) divides it."""
    gap = (first - second).abs_()
    if scale is not None:
        gap.unflatten(-1, (scale.shape[2], -1)).div_(scale[..., None])
    return gap.amax(0).amax(1)


@torch.no_grad()
def magnitude(u: Tensor, large: float = LARGE_U) -> Tensor:
    """What errors in u count against: one, or more where u is `large`."""
    return (u[..., ::NODES].abs().amax(0).amax(1) / large).clamp_min(1)
