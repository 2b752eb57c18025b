"""Finding, on the CPU, the tensors of a game that would stay there when the rest is on a GPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_MOVING = ("to", "type_as", "new_tensor", "as_tensor", "copy_", "__setitem__", "__getitem__")
"""These take a tensor from any device."""


class _Watch(TorchFunctionMode):
    """A tensor is on the host if it was made without a device, or from such tensors alone."""

    def __init__(self, held: list[Tensor]) -> None:
        super().__init__()
        self.host, self.mixed = {id(x): x for x in held}, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result = func(*args, **kwargs)
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        on_host = [x for x in given if id(x) in self.host]
        placed = kwargs.get("device") is not None or any(isinstance(x, torch.device) for x in args)
        if len(on_host) == len(given) and not placed:
            self.host |= {id(x): x for x in tree_leaves(result) if isinstance(x, Tensor)}
        elif name in _MOVING or placed:
            return result.clone() if id(result) in self.host else result
        elif any(x.ndim for x in on_host):
            self.mixed = True
        return result


def mixes_devices(owner: object, work: Callable[[], object], moved: list[Tensor]) -> bool:
    """Whether `work` combines its arrays with a tensor that it, or its owner, made on the host.
    The tensors in `moved` do not count, since mfgflow takes them along."""
    values = [
        *vars(owner).values(),
        *(x for cls in type(owner).__mro__ for x in vars(cls).values()),
    ]
    held = [x for x in values if isinstance(x, Tensor) and not any(x is y for y in moved)]
    with _Watch(held) as watch:
        work()
    return watch.mixed
