"""A line search under DDP, which the first rank leads.

On unlike processors, the ranks would round their search directions differently, and their weights
would drift apart. So only the first rank optimises. It sends each trial point to the others, which
evaluate the loss there on their share of the games.
"""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed
from torch import Tensor
from torch.optim import Optimizer


def led_by_first_rank(optimizer: Optimizer, is_first: bool) -> Optimizer:
    """The same optimizer, with hooks around its steps."""
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]

    @torch.no_grad()
    def share(is_trial: bool) -> bool:
        """All ranks take the first one's weights, and learn whether its step goes on."""
        message = torch.cat([weights[0].new_tensor([is_trial]), *(x.flatten() for x in weights)])
        torch.distributed.broadcast(message, 0)
        for weight, values in zip(
            weights, message[1:].split([x.numel() for x in weights]), strict=True
        ):
            weight.copy_(values.view_as(weight))
        return bool(message[0])

    def lead(closure: Callable[[], Tensor]) -> Callable[[], Tensor]:
        def trial() -> Tensor:
            share(True)
            return closure()

        return trial

    def follow(closure: Callable[[], Tensor]) -> Callable[[], Tensor]:
        """The rank's own step then sees no gradient, and so does nothing."""
        while share(False):
            with torch.enable_grad():
                loss = closure()
        optimizer.state.clear()
        optimizer.zero_grad()
        return lambda: loss.detach()

    def before(_: Optimizer, arguments: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return arguments, {"closure": (lead if is_first else follow)(options["closure"])}

    def after(*_: Any) -> None:
        if is_first:
            share(False)

    optimizer.register_step_pre_hook(before)
    optimizer.register_step_post_hook(after)
    return optimizer
