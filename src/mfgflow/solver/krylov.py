"""SciPy's GMRES for a linear map of tensors.

Source: Saad and Schultz, "GMRES: A Generalized Minimal Residual Algorithm for Solving Nonsymmetric
Linear Systems".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Cycle(NamedTuple):
    solution: Tensor
    residuals: list[float]
    """After each product, relative to the right side."""
    is_converged: bool


def gmres(
    product: Callable[[Tensor], Tensor],
    wanted: Tensor,
    most_products: int,
    start: Tensor | None = None,
    rtol: float = 0.0,
    atol: float = 0.0,
) -> Cycle:
    """One cycle towards the x with product(x) = wanted. An x that overflows is not finite.
    `rtol` bounds the residual as GMRES estimates it, and `atol` bounds the true one."""
    from scipy.sparse import linalg

    def flat(values: Tensor) -> np.ndarray:
        return values.cpu().numpy().ravel()

    def shaped(values: np.ndarray) -> Tensor:
        return wanted.new_tensor(values).view(wanted.shape)

    def image(values: np.ndarray) -> np.ndarray:
        # SciPy ends with one more product, for the true residual. Of the few products in a Newton
        # step, that would be a quarter.
        is_done = residuals and residuals[-1] <= rtol
        return flat(wanted if is_done else product(shaped(values)))

    operator = linalg.LinearOperator((wanted.numel(),) * 2, image, dtype=float)
    residuals: list[float] = []
    limits = {"rtol": rtol, "atol": atol, "restart": most_products, "maxiter": 1}
    first = None if start is None else flat(start)
    with np.errstate(all="ignore"):
        found, is_short = linalg.gmres(
            operator,
            flat(wanted),
            first,
            **limits,
            callback=residuals.append,
            callback_type="pr_norm",
        )
    return Cycle(shaped(found), residuals, not is_short)
