"""Captured tensors: those that a game or its terminal cost reads without being given them, and that
require a gradient. A `Parameter` is one, and so are the weights of a `Module` and exp(theta).
One that is only compared, as in t > w, counts too: the game depends on it without a slope."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from mfgflow.derivatives import outside_transforms
from mfgflow.model.breaks import declared_breaks
from mfgflow.model.model import Model
from mfgflow.model.probes import Points, probes
from mfgflow.model.snapshot import Snapshot
from mfgflow.resources import on_cpu

Edge = tuple[Any, int]
"""A node of autograd's graph, and the number of one of its outputs."""

_STRIDE = 13
"""The game is called at every thirteenth probe."""


class TrackedArguments(TorchFunctionMode):
    """While it is entered, it lists the arguments of torch functions that require a gradient.
    Those of a function that gives truth values or integers are also listed as `compared`."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self.compared: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        count = len(self.tensors)
        for argument in (*args, *(kwargs or {}).values()):
            listed = argument if isinstance(argument, list | tuple) else [argument]
            self.tensors += [x for x in listed if isinstance(x, Tensor) and x.requires_grad]
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not (result.is_floating_point() or result.is_complex()):
            self.compared += self.tensors[count:]
        return result


def captured_tensors(model: Model) -> list[Tensor]:
    """Those of a model's game and terminal cost. There are none while gradients are disabled."""
    if model.is_built_in or not torch.is_grad_enabled():
        return []
    first = model.with_constants({name: x[:1].detach() for name, x in model.constants.items()})
    with on_cpu():
        call = partial(_tracked_outputs, first.to("cpu"))
        if not call():
            return []
        with TrackedArguments() as arguments:
            outputs = call()
        known = {_edge(x): x for x in arguments.tensors}
        known |= {x: x[0].variable for x in _edges(outputs, {}) if hasattr(x[0], "variable")}
        # A second call shares with the first only what existed before both.
        return [known[edge] for edge in _edges(call(), known) if edge in known]


def partial_gradients(
    output: Tensor, inputs: Sequence[Tensor], seed: Tensor | None
) -> list[Tensor]:
    """The gradient in each input while the others are held, although one may have been computed
    from another. The graph is kept."""

    def without(number: int, gradients: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
        return tuple(x if i != number or x is None else 0 * x for i, x in enumerate(gradients))

    if not output.requires_grad:
        return [torch.zeros_like(x) for x in inputs]
    with ExitStack() as hooks:
        for x in inputs:
            if x.grad_fn is not None:
                hooks.enter_context(x.grad_fn.register_prehook(partial(without, x.output_nr)))
        options: dict[str, Any] = {"retain_graph": True, "materialize_grads": True}
        return [*torch.autograd.grad(output, inputs, seed, **options)]


@contextmanager
def moved(tensors: Sequence[Tensor], moves: Sequence[Tensor]) -> Iterator[None]:
    """Within this block the tensors have other values. Their memory is not written to."""
    originals = [x.data for x in tensors]
    try:
        for x, move in zip(tensors, moves, strict=True):
            x.data = (x.data + move).to(x.dtype)
        yield
    finally:
        for x, original in zip(tensors, originals, strict=True):
            x.data = original


def _tracked_outputs(model: Model) -> list[Tensor]:
    """What requires a gradient among all that the game computes or compares, from inputs that
    require none."""
    model = model.reread()
    u, mu, t = _probes(model)
    with torch.no_grad():
        game = Snapshot(model.game, t, model.methods).on_trial(mu)
        has_own = "best_control" in game.methods.own
        control = game.best_control(u, mu) if has_own else game.any_control(u)
    kappa = u.new_ones(model.terminal_cost.size(model.plain), 1, 1)
    calls: list[Callable[[], Any]] = [
        partial(game.call, name, control if name in ("rates", "cost", "aggregate") else u, mu)
        for name in (*game.methods.own, *["aggregate"] * bool(game.take_q))
    ]
    calls += [
        lambda: model.final_cost(kappa, mu[..., :1]),
        lambda: declared_breaks(model.game, u.device),
        lambda: model.game.discount_rate,
    ]
    outputs = []
    arguments = TrackedArguments()
    for call in calls:
        # A method that hands a tracked tensor to NumPy fails here, and can still be solved with.
        with suppress(RuntimeError), arguments:
            outputs.append(call())
    return [x for x in (*outputs, *arguments.compared) if isinstance(x, Tensor) and x.requires_grad]


def _probes(model: Model) -> Points:
    """They are drawn outside `torch.func.jacfwd`, whose vmap allows no random numbers."""
    drawn: list[Points] = []

    def draw(_: Tensor) -> str:
        drawn.append(probes(model.game).for_games(1, _STRIDE))
        return ""

    outside_transforms(draw, torch.zeros(()))
    return drawn[0]


def _edge(tensor: Tensor) -> Edge:
    edge = get_gradient_edge(tensor)
    return edge.node, edge.output_nr


def _edges(outputs: Sequence[Tensor], ends: dict[Edge, Tensor]) -> list[Edge]:
    """Those that lead to the outputs, followed back no further than to the `ends`."""
    found: dict[Edge, None] = {}
    waiting = [_edge(x) for x in outputs]
    while waiting:
        if (edge := waiting.pop())[0] is not None and edge not in found:
            found[edge] = None
            waiting += [] if edge in ends else edge[0].next_functions
    return [*found]
