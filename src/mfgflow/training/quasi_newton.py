"""The second-order finish: self-scaled BFGS on the full batch.

Near a smooth fit, a dense estimate of the inverse Hessian gains orders of magnitude on the
limited-memory one in `torch.optim.LBFGS`, and small networks can afford it.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

_ARMIJO, _CURVATURE = 1e-4, 0.9
_MAX_TRIALS = 20
_PENDING = 32


class BFGS(torch.optim.Optimizer):
    """Each `step` takes `iterations` iterations of Al-Baali's self-scaled Broyden method."""

    def __init__(self, parameters: Iterable[Tensor], iterations: int) -> None:
        super().__init__(parameters, {"iterations": iterations})
        self.parameters = self.param_groups[0]["params"]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The base class would round the state to the parameters' float32.
        device = self.parameters[0].device
        saved = state_dict["state"].get(0, {})
        self.state[self.parameters[0]] = {name: x.to(device) for name, x in saved.items()}

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """`closure` clears the gradients, computes the loss, back-propagates and returns it."""
        state = self.state[self.parameters[0]]
        if not state:
            state["point"] = parameters_to_vector(self.parameters).double()
            state["inverse"] = torch.ones_like(state["point"]).diag()
        point, inverse = state["point"], _Inverse(state["inverse"])
        loss, gradient = self._evaluate(closure, point)
        direction = -inverse(gradient)
        for _ in range(self.param_groups[0]["iterations"]):
            found = self._search(closure, point, direction, loss, gradient)
            if found is None:
                inverse = _Inverse(torch.ones_like(point).diag())
                break
            length, loss, new_gradient = found
            move, change = length * direction, new_gradient - gradient
            point = point + move
            image = inverse(new_gradient)
            update = _broyden(move, change, image + direction, -length * (move @ gradient))
            gradient = new_gradient
            if update is not None:
                scale, left, right = update
                inverse.update(scale, left, right)
                image = scale * (image + left.T @ (right @ gradient))
            direction = -image
        state["point"], state["inverse"] = point, inverse.dense()
        self._move_to(point)
        return torch.tensor(loss)

    def _search(
        self,
        closure: Callable[[], Tensor],
        point: Tensor,
        direction: Tensor,
        loss: float,
        gradient: Tensor,
    ) -> tuple[float, float, Tensor] | None:
        """A step length that meets the Wolfe conditions, with the loss and gradient there."""
        slope = float(gradient @ direction)
        low, high, length = 0.0, math.inf, 1.0
        best = None
        for _ in range(_MAX_TRIALS if slope < 0 else 0):
            new_loss, new_gradient = self._evaluate(closure, point + length * direction)
            if not new_loss <= loss + _ARMIJO * length * slope:
                high = length
            else:
                low, best = length, (length, new_loss, new_gradient)
                if float(new_gradient @ direction) >= _CURVATURE * slope:
                    break
            length = 4 * length if math.isinf(high) else low + (high - low) / 3
        return best

    def _evaluate(self, closure: Callable[[], Tensor], point: Tensor) -> tuple[float, Tensor]:
        self._move_to(point)
        with torch.enable_grad():
            loss = closure()
        return float(loss), parameters_to_vector(p.grad for p in self.parameters).double()

    def _move_to(self, point: Tensor) -> None:
        pieces = point.split([p.numel() for p in self.parameters])
        for parameter, values in zip(self.parameters, pieces, strict=True):
            parameter.copy_(values.view_as(parameter))


def _broyden(
    move: Tensor, change: Tensor, image: Tensor, stiffness: Tensor
) -> tuple[float, Tensor, Tensor] | None:
    """(scale, left, right) such that the next inverse Hessian is scale (H + left.T @ right).

    `image` is H @ change, and `stiffness` is move @ inverse(H) @ move.
    """
    curvature, weight = float(move @ change), float(change @ image)
    if min(curvature, weight, float(stiffness)) <= 0:
        return None
    b, h = float(stiffness) / curvature, weight / curvature
    a = max(b * h - 1, 1e-12)
    lowest = (min(1, h * (1 - math.sqrt(a / (1 + a)))) - 1) / a
    highest = 1 / min(1, h * (1 - math.sqrt(a / (1 + a))))
    theta = max(lowest, min(highest, (1 - b) / b))
    sigma = max(1 + a * theta, 1e-12)
    shrink, root = min(1, 1 / b), sigma ** (-1 / (len(move) - 1))
    tau = min(shrink * root, sigma) if theta <= 0 else shrink * min(root, 1 / theta)
    mixed = move / curvature - image / weight
    right = torch.stack([image, mixed, move])
    factors = move.new_tensor([-1 / weight, (1 - theta) / sigma * weight, tau / curvature])
    return 1 / tau, factors[:, None] * right, right


class _Inverse:
    """scale (matrix + left.T @ right). Updates wait, so that one product applies many of them."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.scale, self.used = matrix, 1.0, 0
        self.left, self.right = matrix.new_zeros(2, 3 * _PENDING, len(matrix))

    def __call__(self, vector: Tensor) -> Tensor:
        pending = (self.right[: self.used] @ vector) @ self.left[: self.used]
        return self.scale * (self.matrix @ vector + pending)

    def update(self, scale: float, left: Tensor, right: Tensor) -> None:
        rows = slice(self.used, self.used + len(left))
        self.left[rows], self.right[rows] = left / self.scale, right
        self.scale, self.used = self.scale * scale, rows.stop
        if self.used == len(self.left):
            self.dense()

    def dense(self) -> Tensor:
        left, right = self.left[: self.used], self.right[: self.used]
        self.matrix.addmm_(left.T, right, beta=self.scale, alpha=self.scale)
        self.scale, self.used = 1.0, 0
        return self.matrix
