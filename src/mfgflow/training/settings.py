"""How to train, as plain values that can be checked without loading Lightning."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgflow.data.labels import Labeller
from mfgflow.data.sampler import Sampler
from mfgflow.errors import InputError, require_choice, require_count, require_flag, require_number
from mfgflow.networks import KINDS, Network
from mfgflow.resources import choose_device, require_memory
from mfgflow.solver import Solver
from mfgflow.storage import require_writable


@dataclass(kw_only=True)
class TrainerSettings:
    """See conf/trainer/default.yaml for what each setting does."""

    max_epochs: int = 1000
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    strategy: str = "auto"
    check_val_every_n_epoch: int = 1
    gradient_clip_val: float | None = None
    early_stopping: int | None = None
    checkpoint_seconds: float = 2.0
    enable_progress_bar: bool = True
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_epochs", "check_val_every_n_epoch"):
            require_count(name, getattr(self, name), high=10_000_000)
        for name in ("devices", "num_nodes"):
            require_count(name, getattr(self, name), high=4096)
        require_choice("strategy", self.strategy, ("auto", "ddp"))
        if self.gradient_clip_val is not None:
            require_number("gradient_clip_val", self.gradient_clip_val, above=0)
        if self.early_stopping is not None:
            require_count("early_stopping", self.early_stopping)
        if self.threads is not None:
            require_count("threads", self.threads, high=4096)
        require_number("checkpoint_seconds", self.checkpoint_seconds, at_least=0)
        require_flag("enable_progress_bar", self.enable_progress_bar)
        require_choice("accelerator", self.accelerator, ("auto", "cpu", "gpu", "cuda"))
        if choose_device(self.accelerator).type == "cuda":
            choose_device(f"cuda:{self.devices - 1}")

    @property
    def distributed(self) -> bool:
        return self.devices * self.num_nodes > 1


@dataclass(kw_only=True)
class Finish:
    """The last `share` of the epochs are each `iterations` full-batch quasi-Newton iterations.

    Networks with more than `dense_limit` weights take L-BFGS, since BFGS holds their square.
    """

    share: float = 0.75
    iterations: int = 16
    dense_limit: int = 4000

    def __post_init__(self) -> None:
        require_number("finish.share", self.share, at_least=0, at_most=1)
        require_count("finish.iterations", self.iterations)
        require_count("finish.dense_limit", self.dense_limit, 0, 20_000)


@dataclass(kw_only=True)
class Recipe:
    """`scheduler` is called with the optimizer and the number of its own steps in the run."""

    optimizer: Callable[..., torch.optim.Optimizer]
    scheduler: Callable[[torch.optim.Optimizer, int], torch.optim.lr_scheduler.LRScheduler]
    interval: str
    loss: Callable[[Tensor, Tensor], Tensor]
    finish: Finish | None = None

    def __post_init__(self) -> None:
        require_choice("scheduler.interval", self.interval, ("epoch", "step"))


@dataclass(kw_only=True)
class Plan:
    """Everything that one run needs."""

    sampler: Sampler
    solver: Solver
    network: Network
    recipe: Recipe
    trainer: TrainerSettings
    seed: int

    def __post_init__(self) -> None:
        if KINDS.get(self.network.kind) is not type(self.network):
            name = type(self.network).__name__
            raise InputError(f"{name} could not be loaded again. Add it to mfgflow.networks.KINDS.")
        data, domain = self.sampler.settings, self.network.domain
        times = Labeller(self.network, data).times_each
        rows = times if self.network.label_times() is None else 1 if domain.asymmetry else domain.d
        games = data.n_train if self.recipe.finish else min(data.batch_size, data.n_train)
        layers = self.network.arguments["width"] * (2 * self.network.arguments["depth"] + 2)
        # Labels are held up to four times over while they are joined and decomposed.
        needed = 32 * data.n_samples * (times * domain.d + domain.size)
        needed += 4 * max(games, data.n_validation) * rows * layers
        require_memory(
            needed, "This run", "Lower data.n_samples, or the size of the game or network."
        )
        require_writable(self.sampler.cache.folder / "entry")
