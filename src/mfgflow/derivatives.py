"""Helpers for autograd, and guards that refuse derivatives that would be wrong."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from mfgflow.errors import InputError


def for_autograd(values: Tensor) -> Tensor:
    """The same values in a tensor that autograd can keep, which one from inference mode is not."""
    may_track = not (torch.is_inference_mode_enabled() or torch.compiler.is_compiling())
    return values.clone() if may_track and values.is_inference() else values


def at_least(values: Tensor, floor: Tensor | float) -> Tensor:
    """`clamp_min`, with a slope of one on the floor itself, so that an empty state keeps its
    gradient. That of `clamp_min` is zero there from torch 2.14 on."""
    if is_tracked(values):
        return torch.where(values < floor, floor, values)
    return values.clamp_min(floor)


def positive_part(values: Tensor) -> Tensor:
    """max(x, 0), with a slope of one half at zero. An upwind scheme splits x into max(x, 0) and
    -max(-x, 0), and only with that slope do the two add up to the slope of x."""
    return values.maximum(values.new_zeros(()))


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


def is_tracked(value: object) -> bool:
    """Whether it is a tensor of which a derivative is being taken, in either mode."""
    if not isinstance(value, Tensor):
        return False
    in_reverse = value.requires_grad and torch.is_grad_enabled()
    return in_reverse or unpack_dual(value).tangent is not None


def with_check(values: Tensor, inputs: Sequence[Tensor], check: Callable[[Tensor], None]) -> Tensor:
    """The same values. When their derivative in any of the inputs is taken, and only then, `check`
    is called with their gradient and may raise. They need not depend on the inputs for that."""
    return values + _Checked.apply(values.detach(), check, *inputs)


def outside_transforms(function: Callable[[Tensor], str], values: Tensor) -> str:
    """The function's answer for detached values. It runs without gradients and outside any
    transform of `torch.func`, so that it can use autograd itself and branch on values."""
    answers: list[str] = []
    _Outside.apply(values, lambda x: answers.append(function(x.detach())))
    return answers[0]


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


class _Outside(_Unmapped):
    @staticmethod
    def forward(values: Tensor, *settings: Any) -> Tensor:
        settings[0](values)
        return values.new_zeros(())


class _Checked(torch.autograd.Function):
    """Zeros that stand in autograd's graph between some inputs and a result."""

    generate_vmap_rule = True

    @staticmethod
    def forward(like: Tensor, *others: Any) -> Tensor:
        return torch.zeros_like(like)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.check, ctx.count = inputs[1], len(inputs)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        ctx.check(gradient)
        return (None,) * ctx.count

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        ctx.check(zeros := torch.zeros_like(*ctx.saved_tensors))
        return zeros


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
