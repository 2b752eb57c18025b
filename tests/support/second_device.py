"""A stand-in for a GPU: it computes on the CPU, refuses mixed devices, and counts transfers.

Importing this registers a PyTorch backend for good, so do that in a process of its own.
"""

from collections import Counter
from functools import partial

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("second")
DEVICE, HOST, aten = torch.device("second", 0), torch.device("cpu"), torch.ops.aten
TRAFFIC = Counter()
"""The `operations` so far, and the `uploads` to the device."""
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
"""CUDA lets the indices of these lie on the host."""


class Remote(torch.Tensor):
    """Holds its values as `local`, a tensor on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, local.shape, dtype=local.dtype, device=DEVICE, **layout
        )
        remote.local = local
        # PyTorch conjugates and negates lazily, by flags that it reads before it calls a backend.
        torch._C._set_conj(remote, local.is_conj())
        torch._C._set_neg(remote, local.is_neg())
        return remote

    def tolist(self):
        return self.local.tolist()

    def __format__(self, spec):
        return format(self.local, spec)

    def __repr__(self):
        return f"Remote({self.local})"

    def __reduce_ex__(self, protocol):
        return self.local.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation.overloadpacket is aten.copy_:
            return _copy(args[1], args[0])
        if operation.overloadpacket is aten.to:  # Only inference mode hands this on whole.
            return operation.decompose(*args, **kwargs)
        _require_one_device(operation, args, kwargs)
        is_racy = operation is aten.median.dim or (
            operation.overloadpacket is aten.cumsum and args[0].is_floating_point()
        )
        if is_racy and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{operation} has no deterministic implementation on CUDA.")
        TRAFFIC["operations"] += not operation.is_view
        local_args, options = _each(_local, args), {k: _local(x) for k, x in kwargs.items()}
        if "device" in options:
            options["device"] = HOST
        result = operation(*local_args, **options)
        if kwargs.get("device") == HOST:
            return result
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, args, kwargs, Remote(result))
        inputs = _leaves(args, kwargs) if operation._schema.is_mutable else ()
        written = {id(x.local): x for x in inputs if isinstance(x, Remote)}
        inference = args[0].is_inference() if operation.is_view else None

        def remote(local):
            if id(local) in written:
                return written[id(local)]
            if inference is None:
                return Remote(local)
            with torch.inference_mode(inference):  # a view is of the same kind as its base
                return Remote(local)

        return _each(remote, result)


def _local(tensor):
    return tensor.local if isinstance(tensor, Remote) else tensor


def _each(function, values):
    """The function on each tensor. PyTorch's own trees would take most of the stand-in's time."""
    if isinstance(values, list | tuple):
        return type(values)(_each(function, x) for x in values)
    return function(values) if isinstance(values, torch.Tensor) else values


def _leaves(args, kwargs):
    return [x for y in (*args, *kwargs.values()) for x in (y if isinstance(y, list) else [y])]


def _require_one_device(operation, args, kwargs):
    """Only single numbers may come from the host, and none of them is written to."""
    operands = (args[0], *args[2:]) if operation.overloadpacket in _INDEXING else args
    for x in _leaves(operands, kwargs):
        on_host = isinstance(x, torch.Tensor) and not isinstance(x, Remote)
        if on_host and (x.ndim or (x is args[0] and operation._schema.is_mutable)):
            raise RuntimeError(f"{operation} got tensors on two devices, {DEVICE} and {HOST}.")


def _copy(source, target, non_blocking=False):
    TRAFFIC["uploads"] += not isinstance(source, Remote)
    _local(target).copy_(_local(source))
    return target


def _create(operation, *args, **kwargs):
    return Remote(operation(*args, **kwargs | {"device": HOST}))


_LIBRARY = torch.library.Library("aten", "IMPL")
_LIBRARY.impl("_copy_from", _copy, "PrivateUse1")
for _operation in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.linspace.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
    *(aten.eye.default, aten.eye.m),
):
    _LIBRARY.impl(_operation, partial(_create, _operation), "PrivateUse1")


def install():
    """Let mfgflow and Lightning take the stand-in wherever they would take a GPU."""
    import sys

    import lightning
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    import mfgflow.training.attempt
    import mfgflow.training.run  # noqa: F401 (so that its choice of a device is replaced too)

    for name, module in list(sys.modules.items()):
        if name.startswith("mfgflow") and "choose_device" in vars(module):
            module.choose_device = lambda name: HOST if str(name) == "cpu" else DEVICE

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            """Any device will do."""

    def trainer(stock=lightning.Trainer, **options):
        if options["accelerator"] == DEVICE.type:
            options |= {"accelerator": Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
        return stock(**options)

    lightning.Trainer = trainer
    torch.second.get_amp_supported_dtype = lambda: [torch.bfloat16]
    sys.modules["torch.optim.adam"]._device_dtype_check_for_fused = lambda *_, **__: None
