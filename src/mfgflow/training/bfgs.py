"""The second-order phase: self-scaled BFGS on the full batch.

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

    def __init__(self, weights: Iterable[Tensor], iterations: int) -> None:
        # `lr` is the step that each line search tries first; callbacks expect one.
        super().__init__(weights, {"iterations": iterations, "lr": 1.0})
        self.weights = self.param_groups[0]["params"]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The base class would round the state to the weights' float32.
        device = self.weights[0].device
        saved = state_dict["state"].get(0, {})
        self.state[self.weights[0]] = {name: x.to(device) for name, x in saved.items()}

    def forget_loss(self) -> None:
        """Call this when the loss has changed a little. The estimate of its curvature is kept."""
        for name in ("loss", "gradient"):
            self.state[self.weights[0]].pop(name, None)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        """`closure` clears the gradients, computes the loss, back-propagates and returns it."""
        state = self.state[self.weights[0]]
        if not state:
            state["point"] = parameters_to_vector(self.weights).double()
            state["inverse"] = torch.ones_like(state["point"]).diag()
        point, inverse = state["point"], _Inverse(state["inverse"])
        if "gradient" in state:  # from the end of the last step
            loss, gradient = float(state.pop("loss")), state.pop("gradient")
        else:
            loss, gradient = self._evaluate(closure, point)
        direction = -inverse(gradient)
        for _ in range(self.param_groups[0]["iterations"]):
            found = self._search(closure, point, direction, loss, gradient)
            if found is None:
                inverse = _Inverse(torch.ones_like(point).diag())
                self._evaluate(closure, point)  # Lightning wants a closure to run in every step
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
        else:
            state["loss"], state["gradient"] = point.new_tensor(loss), gradient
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
        low, high, length = 0.0, math.inf, self.param_groups[0]["lr"]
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
        grads = (torch.zeros_like(w) if w.grad is None else w.grad for w in self.weights)
        return float(loss), torch.cat([grad.reshape(-1) for grad in grads]).double()

    def _move_to(self, point: Tensor) -> None:
        pieces = point.split([p.numel() for p in self.weights])
        for weight, values in zip(self.weights, pieces, strict=True):
            weight.copy_(values.view_as(weight))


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


def _product(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix @ vector as a batch of blocks of rows, since BLAS may give it a single thread."""
    blocks = min(torch.get_num_threads(), len(matrix)) if matrix.is_cpu else 1
    even = len(matrix) // blocks * blocks
    head = vector.expand(blocks, 1, -1) @ matrix[:even].unflatten(0, (blocks, -1)).mT
    return torch.cat([head.flatten(), matrix[even:] @ vector])


class _Inverse:
    """scale (matrix + left.T @ right). Updates wait, so that one product applies many of them."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.scale, self.used = matrix, 1.0, 0
        self.left, self.right = matrix.new_zeros(2, 3 * _PENDING, len(matrix))

    def __call__(self, vector: Tensor) -> Tensor:
        pending = (self.right[: self.used] @ vector) @ self.left[: self.used]
        return self.scale * (_product(self.matrix, vector) + pending)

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
