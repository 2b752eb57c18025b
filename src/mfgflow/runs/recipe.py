"""The fingerprint of what trains: what a network, a loss, an optimizer and a scheduler compute.

As for a game, each is called on fixed inputs, so an edit shows wherever its code lives. Dropout
and the first weights draw from torch's random numbers, and torch's optimizers may change with its
version. Such readings are compared under the same torch only.
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from mfgflow.formats.whole import digest
from mfgflow.networks import Network
from mfgflow.networks.own import own_module
from mfgflow.runs.fingerprint import agree, condensed

_TOLERANCE = 1e-4
"""It is relative, and lies above the rounding of a network in float32."""
_SUMS, _ROWS = 8, 64
_ERRORS = (1e-4, 1e-2, 0.3, 3.0, 30.0)
"""A loss is tried on errors of each of these sizes."""
_STEPS = 12
_MOVES = 2_000, 50_000
"""A scheduler makes a move for each epoch of the run, but at least and at most so many."""


class RecipeFingerprint(TypedDict):
    torch: str
    """This stands for torch's version and its random numbers."""
    anywhere: dict[str, list[float | None]]
    same_torch: dict[str, list[float | None]]


@dataclass
class Recipe:
    network: Network
    is_fresh: bool
    """Whether the network has just been built from the run's seed, and was not handed in."""
    loss: Any
    optimizer: Any
    schedule: Any
    epochs: int

    def fingerprint(self) -> RecipeFingerprint:
        found: RecipeFingerprint = {"torch": _this_torch(), "anywhere": {}, "same_torch": {}}
        for name, read, is_portable in self._trials():
            (sums, drew), (again, _) = _reading(read), _reading(read)
            if agree(sums, again, _TOLERANCE):  # A part with a state of its own cannot be compared.
                found["anywhere" if is_portable and not drew else "same_torch"][name] = sums
        return found

    def _trials(self) -> Iterator[tuple[str, Callable[[], list[Tensor]], bool]]:
        if own_module(self.network) is not None or not self.network.is_built_in():
            yield "network", partial(self._answers, training=False), True
            yield "network in training", partial(self._answers, training=True), True
            if self.is_fresh:
                yield "first weights", lambda: [*self.network.core.state_dict().values()], False
        yield "loss", self._losses, True
        yield "optimizer", self._steps, False
        if self.schedule is not None:
            yield "scheduler", self._rates, False

    def _answers(self, training: bool) -> list[Tensor]:
        network, draw = copy.deepcopy(self.network).cpu().train(training), _normal()
        network.zero_grad()
        for weight in network.core.parameters():
            fan_in = math.prod(weight.shape[1:])
            weight.detach().copy_(draw(*weight.shape) / fan_in**0.5)
        for buffer in filter(torch.is_floating_point, network.core.buffers()):
            buffer.copy_(draw(*buffer.shape).sigmoid())
        domain, t = network.domain, network.label_times()
        t, (low, high) = domain.times(3) if t is None else t.cpu(), domain.box()
        parameters = low.lerp(high, draw(4, domain.size).sigmoid())
        inputs, targets = network.encode(parameters, t, draw(4, len(t), network.label_columns))
        weights = [*network.core.parameters()]
        if not any(weight.requires_grad for weight in weights):  # Training thaws an operator's.
            network.requires_grad_()
        with torch.enable_grad():
            outputs = network.core((2 * draw(_ROWS, *inputs.shape[1:])).to(inputs))
            outputs.backward(draw(*outputs.shape).to(outputs))
        gradients = [torch.zeros_like(x) if x.grad is None else x.grad for x in weights]
        answers = [outputs, torch.cat([x.flatten() for x in gradients])]
        return answers if network.is_built_in() else [*answers, inputs, targets]

    def _losses(self) -> list[Tensor]:
        loss, draw, found = copy.deepcopy(self.loss), _normal(), []
        loss = loss.cpu() if isinstance(loss, torch.nn.Module) else loss
        for size in _ERRORS:
            targets = draw(_ROWS, self._outputs())
            outputs = (targets + size * draw(*targets.shape)).float().requires_grad_()
            with torch.enable_grad():
                value = loss(outputs, targets.float())
                found += [value, *torch.autograd.grad(value, outputs)]
        return found

    def _outputs(self) -> int:
        """Those of the core, which a loss may rely on."""
        network, t = self.network, self.network.label_times()
        t = (network.domain.times(3) if t is None else t).to(network.unit.device)
        parameters = torch.stack(network.domain.box()).to(t)
        return network.encode(parameters, t, t.new_ones(2, len(t), network.label_columns))[1].shape[
            -1
        ]

    def _steps(self) -> list[Tensor]:
        weight = torch.nn.Parameter(_normal()(4, 4))
        optimizer, path = self._optimizer_of(weight), [weight.detach().clone()]

        def closure() -> Tensor:
            weight.grad = weight.detach().sinh()
            return weight.detach().cosh().sum()

        for _ in range(_STEPS):
            closure()
            optimizer.step(closure)
            path.append(weight.detach().clone())
        return [torch.stack(path).diff(dim=0)]

    def _rates(self) -> list[Tensor]:
        optimizer = self._optimizer_of(torch.nn.Parameter(torch.ones(2, 2)))
        moves = min(max(self.epochs, _MOVES[0]), _MOVES[1])
        scheduler, rates = self.schedule(optimizer, moves), []
        on_plateau = isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
        try:
            for _ in range(moves):
                rates.append(float(optimizer.param_groups[0]["lr"]))
                scheduler.step(*[1.0] * on_plateau)
        except (ValueError, IndexError):
            pass  # A schedule of a fixed length refuses to go on beyond it.
        return [torch.tensor(rates)]

    def _optimizer_of(self, weight: Tensor) -> Any:
        if isinstance(self.optimizer, torch.optim.Optimizer):
            kind: Any = type(self.optimizer)
            return kind([weight], lr=self.optimizer.defaults["lr"])
        return self.optimizer([weight])


def changed_part(saved: RecipeFingerprint, now: RecipeFingerprint) -> str | None:
    """The name of a part that computes something else than it did, if there is one."""
    before = saved["anywhere"] | (saved["same_torch"] if saved["torch"] == now["torch"] else {})
    for name, sums in (now["anywhere"] | now["same_torch"]).items():
        if name in before and not agree(before[name], sums, _TOLERANCE):
            return name
    return None


@torch.no_grad()
def _reading(read: Callable[[], list[Tensor]]) -> tuple[list[float | None], bool]:
    """The shape and the size of each array that is read, and whether random numbers were drawn."""
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        before = torch.default_generator.manual_seed(0).get_state()
        try:
            arrays = [x.detach().double().cpu() for x in read()]
        except Exception:  # A part that works on real data alone must not stop the run.
            arrays = []
        drew = not torch.equal(before, torch.get_rng_state())
    sums: list[float | None] = []
    for values in arrays:
        size = values.nan_to_num(0, 0, 0).square().mean().nan_to_num(0).sqrt() + 1e-300
        own = [float(size.log()), *condensed(values / size, _SUMS).tolist()]
        # The point at which a function overflows depends on the processor.
        sums += own if values.isfinite().all() else [None] * len(own)
    return sums, drew


def _normal() -> Callable[..., Tensor]:
    random = np.random.RandomState(0)
    return lambda *shape: torch.as_tensor(random.standard_normal(shape))


def _this_torch() -> str:
    generator = torch.Generator().manual_seed(0)
    draws = [draw(32, generator=generator, device="cpu") for draw in (torch.rand, torch.randn)]
    return digest([torch.__version__, [f"{x:.3f}" for x in torch.cat(draws).tolist()]])[:16]
