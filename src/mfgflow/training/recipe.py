"""How a network is trained: optimizer, schedule, loss and second-order phase, without Lightning."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR, LRScheduler

from mfgflow.errors import InputError, call, require_choice, require_count, require_number
from mfgflow.training.bfgs import BFGS

OptimizerLike: TypeAlias = Callable[..., Optimizer] | Optimizer
SchedulerLike: TypeAlias = "Schedule | Callable[..., LRScheduler] | LRScheduler"
Loss: TypeAlias = Callable[[Tensor, Tensor], Tensor]


@dataclass(kw_only=True, frozen=True)
class Finish:
    """The second-order phase. The last `share` of the epochs are each one step of `iterations`
    quasi-Newton iterations on all training games. "auto" is 16 of them, and 40 where u has large
    derivatives in the parameters, as it has at the games of `data.adaptive`.

    Networks with more than `dense_limit` weights take L-BFGS, since BFGS holds their square.
    """

    share: float = 0.75
    iterations: int | str = "auto"
    dense_limit: int = 4000

    def __post_init__(self) -> None:
        require_number("finish.share", self.share, at_least=0, at_most=1)
        if self.iterations != "auto":
            require_count("finish.iterations", self.iterations)
        require_count("finish.dense_limit", self.dense_limit, 0, 20_000)

    def optimizer(self, weights: list[Any]) -> tuple[Optimizer, float]:
        """The optimizer, and a factor for the loss: BFGS starts best from a curvature near one,
        and L-BFGS ignores curvatures below 1e-10."""
        iterations = int(self.iterations)
        if sum(weight.numel() for weight in weights) <= self.dense_limit:
            return BFGS(weights, iterations), 30.0
        limits = {"max_iter": iterations, "max_eval": 2 * iterations + 10}
        options: dict[str, Any] = {"tolerance_grad": 0, "tolerance_change": 0, "history_size": 50}
        return torch.optim.LBFGS(weights, **limits, **options, line_search_fn="strong_wolfe"), 1e4


@dataclass(frozen=True)
class Schedule:
    """A scheduler of the learning rate. One that is a `ReduceLROnPlateau` follows `val/loss`.

    Args:
        scheduler: What builds it from the optimizer, such as its class or a `functools.partial`.
        interval: Whether it moves after each `epoch` or each `step`.
        length: The name of its argument, if any, that is to be the number of those moves, unless
            it has a value already.
    """

    scheduler: Callable[..., LRScheduler]
    interval: str = "epoch"
    length: str | None = None

    def __post_init__(self) -> None:
        require_choice("scheduler.interval", self.interval, ("epoch", "step"))

    def __call__(self, optimizer: Optimizer, moves: int | None) -> Any:
        if not self.length or self.length in getattr(self.scheduler, "keywords", ()):
            return call(self.scheduler, optimizer)
        if moves is None:
            raise InputError("The scheduler needs the run's length. Set max_epochs or max_steps.")
        return call(self.scheduler, optimizer, **{self.length: moves})


ADAM = partial(torch.optim.Adam, lr=3e-3)
COSINE = Schedule(CosineAnnealingLR, length="T_max")
FINISH = Finish()


def as_schedule(scheduler: "SchedulerLike | None") -> Schedule | None:
    if isinstance(scheduler, LRScheduler):
        return Schedule(partial(_attached, scheduler))
    return scheduler if isinstance(scheduler, Schedule | None) else Schedule(scheduler)


def as_loss(loss: Any) -> Loss:
    return torch.nn.MSELoss() if loss is None else call(loss) if inspect.isclass(loss) else loss


def build_optimizer(optimizer: OptimizerLike, weights: Iterable[Tensor], fuse: bool) -> Optimizer:
    """With `fuse`, in its fused form if it has one and its settings leave that open."""
    if isinstance(optimizer, Optimizer):
        held = {id(weight) for group in optimizer.param_groups for weight in group["params"]}
        if not held <= set(map(id, weights)):
            raise InputError(
                "The optimizer holds weights that are not the network's. Pass what builds it, "
                "such as functools.partial(torch.optim.Adam, lr=1e-3)."
            )
        return optimizer
    defaults = {name: x.default for name, x in inspect.signature(optimizer).parameters.items()}
    fuse = fuse and defaults.get("fused", False) is None and not defaults.get("foreach")
    built = call(optimizer, weights, **({"fused": True} if fuse else {}))
    require_number("optimizer.lr", float(built.param_groups[0]["lr"]), above=0)
    return built


def _attached(scheduler: LRScheduler, optimizer: Optimizer) -> LRScheduler:
    if scheduler.optimizer is not optimizer:
        raise InputError(
            "The scheduler belongs to another optimizer. Pass that one as the optimizer, or pass "
            "what builds the scheduler, such as functools.partial(StepLR, step_size=10)."
        )
    return scheduler
