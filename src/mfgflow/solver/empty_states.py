"""Gradients of a game that has an infinite slope at a mass of zero, as a root or a logarithm has.

Such a slope enters the gradient only through the product

    df/dmu(x) * dmu(x)/dp.

If the parameters p cannot move mass into the empty state x, the product is zero, and the slope is
left out. If they can, there is no finite gradient.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgflow.derivatives import weighted_gradient
from mfgflow.model.differences import NEARLY_EMPTY
from mfgflow.model.probes import spread
from mfgflow.model.snapshot import LEAST_MASS

_LARGER_MASS, _GROWTH = 1e-12, 1.5
"""A slope is infinite if it grows by this factor from the larger mass down to `LEAST_MASS`. A
logarithm, which is the slope of mu log mu, grows by 1.7."""
_ROUNDING = 1e-9


def without_infinite_slopes(
    function: Callable[[Tensor], Tensor], mu: Tensor
) -> tuple[Tensor, Tensor]:
    """A function's values at mu, with no derivative in the empty masses where that is infinite, and
    the mask of those masses."""
    plain = mu.detach()
    if not (empty := plain < LEAST_MASS).any():
        return function(mu), empty
    masses, infinite = _safe_masses(function, plain, empty)
    return function(masses + torch.where(infinite, 0, mu - plain)), infinite


@torch.no_grad()
def _safe_masses(
    function: Callable[[Tensor], Tensor], mu: Tensor, empty: Tensor
) -> tuple[Tensor, Tensor]:
    """Masses with the same values at which autograd finds the slopes, and the infinite ones."""
    exact, near, far = (
        slopes_in_mu(function, torch.where(empty, mass, mu))
        for mass in (mu, LEAST_MASS, _LARGER_MASS)
    )
    infinite = empty & ~(near.abs() <= _GROWTH * far.abs() + _ROUNDING)
    # Autograd loses a finite slope at zero to a floor, or to 0 * inf as in mu sqrt(mu).
    lifted = torch.where(empty & ~torch.isclose(exact, near), LEAST_MASS, mu)
    lifted = torch.where(infinite, mu.clamp_min(NEARLY_EMPTY), lifted)
    is_same = lifted.equal(mu) or torch.allclose(function(lifted), function(mu), equal_nan=True)
    return lifted if is_same else mu, infinite


def slopes_in_mu(function: Callable[[Tensor], Tensor], mu: Tensor) -> Tensor:
    """Those of a sum of the function's values, with uneven weights so that nothing cancels."""

    def weighted(x: Tensor) -> Tensor:
        values = function(x)
        return values * (1 + spread(values.detach()))

    return weighted_gradient(weighted, mu, mu.new_ones(()))
