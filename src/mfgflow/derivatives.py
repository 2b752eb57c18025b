"""Helpers for autograd, and guards that refuse derivatives that would be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfgflow.errors import InputError


def for_autograd(values: Tensor) -> Tensor:
    """The same values in a tensor that autograd can keep, which one from inference mode is not."""
    may_track = not (torch.is_inference_mode_enabled() or torch.compiler.is_compiling())
    return values.clone() if may_track and values.is_inference() else values


def weighted_gradient(function: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor) -> Tensor:
    """That in x of the weighted sum of a function's values. It works in any mode of autograd, and
    is itself differentiable where gradients are enabled."""
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        move = torch.zeros(x.shape, dtype=x.dtype, device=x.device, requires_grad=True)
        total = (for_autograd(weights) * function(for_autograd(x) + move)).sum()
        if not total.requires_grad:
            return move.detach()
        return torch.autograd.grad(total, move, create_graph=tracked, materialize_grads=True)[0]


def first_order_only(values: Tensor, reason: Callable[[], str]) -> Tensor:
    """The same values, whose second derivative is refused if `reason` then gives one."""
    return _FirstOrder.apply(values, reason) if values.requires_grad else values


def without_vmap(values: Tensor) -> Tensor:
    """The same values, unless `torch.func.vmap` maps over them."""
    return _Unmapped.apply(values)


def reverse_mode_only(values: Tensor) -> Tensor:
    """The same values, unless they carry a tangent of forward-mode differentiation."""
    return _ReverseMode.apply(values)


class _Identity(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, *settings: Any) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.settings = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return gradient

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *others: Any) -> Tensor:
        return tangent


class _Unmapped(_Identity):
    @staticmethod
    def vmap(info: Any, in_dims: Any, values: Tensor) -> Any:
        raise InputError(
            "An operator checks its inputs, which vmap does not allow. Pass all games as one "
            "batch: they do not interact, so the Jacobian of their sum holds that of each."
        )


class _ReverseMode(_Identity):
    generate_vmap_rule = True

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *others: Any) -> Tensor:
        raise InputError(
            "A solve or a predicted flow has no forward-mode derivative, which jacfwd, jvp and "
            "torch.func.hessian need. Use torch.autograd.functional.jacobian."
        )


class _FirstOrder(_Identity):
    """It adds to each gradient a zero that depends on the values. Only a second derivative goes
    back through that zero; one in the gradient's own seed, as `functional.jvp` takes, does not."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.reason = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        if torch.is_grad_enabled():
            gradient = gradient + 0 * _Tripwire.apply(*ctx.saved_tensors, ctx.reason)
        return gradient, None


class _Tripwire(_Identity):
    generate_vmap_rule = True

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        if reason := ctx.settings[0]():
            raise InputError(
                f"A second derivative would be wrong here, since {reason}, or take differences "
                "of gradients."
            )
        return torch.zeros_like(gradient), None
