"""What goes into a run, checked before any long work, and what comes out of it."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from mfgflow.data import adaptive
from mfgflow.data.labels import Labeller
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.errors import InputError, naming, require_choice, require_count, require_flag, warn
from mfgflow.model.checker import Findings
from mfgflow.model.family import Family
from mfgflow.model.task import Task
from mfgflow.networks import Network
from mfgflow.networks.basis import STEEP_DEPTH, TIMES, Basis
from mfgflow.networks.description import load_weights
from mfgflow.networks.own import build_network
from mfgflow.operator import Operator, read_operator
from mfgflow.resources import choose_device, require_memory
from mfgflow.solver import Solver
from mfgflow.targets import TARGETS
from mfgflow.training.recipe import Finish, Loss, as_schedule, build_optimizer

_NOT_THE_TRAINERS = {
    "lr": "It is the optimizer's: optimizer.lr, or in Python optimizer=partial(Adam, lr=...).",
    "batch_size": 'It is the data\'s: data.batch_size, or in Python data={"batch_size": ...}.',
    "ckpt_path": "A run continues from the checkpoint in its folder, and init starts from a run.",
}


@dataclass
class Run:
    """What `mfgflow.train` gives."""

    operator: Operator
    metrics: dict[str, float]
    """Those of metrics.json, such as `test/rmse_u`."""
    history: list[dict[str, float]] = field(repr=False)
    """A row for each epoch: `epoch`, `step`, `train/loss`, `val/loss`, `lr`, `time/train_s`."""
    folder: Path | None
    """The run folder, if this process wrote one."""


@dataclass(kw_only=True)
class Plan:
    """All of a run that needs no Lightning; `mfgflow.train` explains the fields."""

    family: Family
    network: Network
    data: Mapping[str, Any]
    solver: Solver
    optimizer: Any
    scheduler: Any
    loss: Loss
    finish: Finish | None
    trainer: dict[str, Any]
    callbacks: Sequence[Any]
    seed: int
    init: str | Path | None
    check_game: bool
    target: str
    checkpoint: Path | None = None
    """From which the run continues, if that exists."""
    sampler: Sampler = field(init=False)
    findings: Findings | None = field(init=False)
    builds_network: bool = field(init=False)
    """Whether the network's first weights follow from the seed, and are not an instance's."""

    def __post_init__(self) -> None:
        require_flag("check_game", self.check_game)
        if not isinstance(self.finish, Finish | None):
            raise InputError(
                f"finish must be a mfgflow.training.Finish or None, not {self.finish!r}."
            )
        for name in ("optimizer", "scheduler", "loss"):
            if isinstance(getattr(self, name), str):
                raise InputError(f"{name} is a class or an object of PyTorch here, and no name.")
        require_choice("target", self.target, ("auto", *TARGETS))
        seed_all(self.seed)
        family, data = self.family, {"seed": self.seed, **self.data}
        with naming("trainer"):
            self._check_trainer()
        with naming("data"):
            settings = DataSettings.of(data, family)
        self.findings = family.check() if self.check_game else None
        shown = self.trainer.get("enable_progress_bar", True)
        self.sampler = Sampler(family, settings, choose_device(self.trainer["accelerator"]), shown)
        self.sampler.by_size = self.trainer["accelerator"] == "auto"
        self.sampler.cache.require_writable()
        if self.findings:
            self.findings.require_device(self.sampler.device)
        with naming("network"):
            given = getattr(self.network, "module", self.network)  # An `Own` holds a module.
            self.builds_network = not any(isinstance(x, nn.Module) for x in (given, self.network))
            domain = self._domain()
            is_automatic = data.get("adaptive") in (None, "auto") and not settings.adaptive
            share = self._automatic_share(domain) if is_automatic else settings.adaptive
            self.network = build_network(self.network, self._sized(domain, share))
        if not is_automatic or isinstance(self.network, Basis):
            data["adaptive"] = share
        with naming("data"):
            self.sampler.settings = DataSettings.of(data, family, self.network)
        if share := self.sampler.settings.adaptive:
            adaptive.require_suited(self.network)
        self.finish = self.finish and self.finish.resolved(domain.has_steep_labels(share))
        self._check_memory()
        self._try_out()
        self.solver.check(family.problem(family.corners(np.random.default_rng(0), 16)))

    def unused(self) -> Iterator[tuple[str, str]]:
        """The settings, or groups of them, that this run has no use for, each with the reason."""
        if self._labeller.points is None:
            yield "data.points", "the labels are whole trajectories"
        if not self.network.target.is_field:
            yield "data.start_times", "the target is not master_field"
        if self.finish and self.finish.share == 1:
            settings = [f"optimizer.{name}" for name in getattr(self.optimizer, "keywords", ())]
            for key in (*settings, "scheduler", "trainer.gradient_clip_val"):
                yield key, "the finish takes all epochs"
        if self.solver.update == "fictitious_play":
            yield "solver.damping", "fictitious play takes the mean of all flows"
        if not self.trainer.get("gradient_clip_val"):
            yield "trainer.gradient_clip_algorithm", "trainer.gradient_clip_val is not set"

    def warn_of_decay(self) -> None:
        decay = getattr(self.optimizer, "keywords", {}).get("weight_decay")
        if decay and self.finish and 0 < self.finish.share < 1:
            warn(
                "optimizer.weight_decay acts only before the finish, which minimises the plain "
                "loss. To keep it to the end, use optimizer=adamw, or finish=None in Python."
            )

    def load_init(self) -> dict[str, Any]:
        """Give the network the weights of the run `init`, and return that run's family."""
        content, weights = read_operator(str(self.init))
        network, domain, theirs = self.network, self.family.domain, content["family"]["domain"]
        layout = (
            theirs["states"],
            theirs["kappa_size"],
            list(theirs["vary"]),
            theirs.get("entries", {}),
        )
        try:
            if layout != (domain.states, domain.kappa_size, list(domain.vary), domain.entries):
                raise InputError("It has other states, another kappa or other varied constants.")
            load_weights(network, content["network"], weights, probe=False)
        except InputError as error:
            remedy = f"Add rerun={self.init} to take its settings too."
            raise InputError(f"init={self.init} does not fit. {error} {remedy}") from None
        if "64" not in str(self.trainer.get("precision")):
            network.core.float()
        return content["family"]

    def _domain(self) -> Task:
        """With what is left at auto chosen: as in the weights that the run starts from, if any."""
        target, earlier = self.target, self._earlier_network
        if target == "auto" and isinstance(self.network, Network):
            target = self.network.domain.target
        if earlier is None:
            return self.sampler.suited_domain(target)
        domain = self.sampler.suited_domain(
            earlier.get("target", "u") if target == "auto" else target
        )
        is_plain = earlier.get("arguments", {}).get("times", TIMES) == TIMES
        stiffness = 0 if is_plain else domain.stiffness
        on_graph = earlier.get("kind") == "graph"
        return replace(
            domain, on_graph=on_graph, on_grid=on_graph and domain.on_grid, stiffness=stiffness
        )

    def _automatic_share(self, domain: Task) -> float:
        """`data.adaptive=auto` for a network with a time basis. A resumed run keeps its own."""
        if self._resumed_network is not None:
            return self._resumed_network.get("experience", {}).get("adaptive", 0.0)
        settings, is_bang_bang = self.sampler.settings, self.family.model.traits.bang_bang
        # Weights keep eta away from the faces, and a few games are better drawn evenly.
        is_wide = not settings.uneven_weights and settings.n_samples >= adaptive.FEWEST_GAMES
        is_tuned = self.finish is not None and self.finish.share > 0
        return (
            adaptive.SHARE if is_tuned and is_wide and adaptive.helps(domain, is_bang_bang) else 0.0
        )

    def _sized(self, domain: Task, adaptive_share: float) -> Task:
        """A run that starts from other weights needs their depth."""
        steep = domain.has_steep_labels(adaptive_share)
        if self.init is not None and (earlier := self._earlier_network) is not None:
            steep = earlier.get("arguments", {}).get("depth") == STEEP_DEPTH
        return replace(domain, steep=steep)

    @cached_property
    def _earlier_network(self) -> dict[str, Any] | None:
        """The description of the weights that the run starts from, if there are any."""
        if self._resumed_network is not None or self.init is None:
            return self._resumed_network
        return read_operator(str(self.init))[0]["network"]

    @cached_property
    def _resumed_network(self) -> dict[str, Any] | None:
        if self.checkpoint is not None and self.checkpoint.is_file():
            with suppress(Exception):  # a damaged one is reported when it is to be loaded
                saved = torch.load(self.checkpoint, map_location="cpu", weights_only=True)
                return saved.get("mfgflow", {}).get("network", {})
        return None

    @property
    def _labeller(self) -> Labeller:
        return Labeller(self.family.domain, self.sampler.settings, self.network.label_times())

    def _check_trainer(self) -> None:
        trainer = self.trainer
        for key in trainer.keys() & _NOT_THE_TRAINERS.keys():
            raise InputError(f"there is no setting '{key}'. {_NOT_THE_TRAINERS[key]}")
        if trainer["max_epochs"] not in (None, -1):
            require_count("max_epochs", trainer["max_epochs"], high=10_000_000)
        elif not ({"max_steps", "max_time"} & trainer.keys() or trainer.get("early_stopping")):
            raise InputError("this run would never end. Set max_epochs, max_steps or max_time.")
        require_flag("enable_progress_bar", trainer.get("enable_progress_bar", True))
        require_count("num_nodes", trainer.get("num_nodes", 1), high=4096)
        if choose_device(trainer["accelerator"]).type == "cuda" and isinstance(
            trainer.get("devices"), int
        ):
            choose_device(f"cuda:{max(trainer['devices'], 1) - 1}")
        if ":" in str(trainer["accelerator"]) and trainer.get("devices", 1) != 1:
            raise InputError(
                f"accelerator={trainer['accelerator']} names one device, and devices names others. "
                "Use accelerator=gpu with devices."
            )
        if trainer.get("threads") is not None:
            require_count("threads", trainer["threads"], high=4096)

    def _check_memory(self) -> None:
        data, network, domain = self.sampler.settings, self.network, self.family.domain
        times = self._labeller.times_each
        shared = network.uses_game or not domain.asymmetry
        rows = times if network.label_times() is None else domain.d if shared else 1
        games = data.n_train if self.finish else min(data.batch_size, data.n_train)
        depth = network.arguments.get("depth")
        layers = network.width * (2 * (depth if isinstance(depth, int) else 4) + 2)
        # Labels are held up to four times over while they are joined and decomposed.
        labels = 32 * data.n_samples * (times * network.label_columns + domain.size)
        remedy = "Lower data.n_samples, or the size of the game or network."
        for device in {torch.device("cpu"), self.sampler.device}:
            activations = 4 * games * rows * layers * (device == self.sampler.device)
            require_memory(labels + activations, "This run", remedy, device)

    def _try_out(self) -> None:
        """A pass over made-up labels, and a step on one weight, so that PyTorch's own objections
        come now."""
        network, labeller = self.network, self._labeller
        parameters = self.family.draw(np.random.default_rng(0), 3).to(network.unit.device)
        t = labeller.grid[: labeller.points].to(parameters)
        u = parameters.new_ones(len(parameters), len(t), network.label_columns)
        with _objections("network"), torch.no_grad(), network.evaluating():
            inputs, targets = network.encode(parameters, t, u)
            if (shape := network.core(inputs).shape) != targets.shape:
                wanted = f"(rows, {inputs.shape[-1]}) to (rows, {targets.shape[-1]})"
                raise InputError(f"it must map {wanted}, but gives {shape[-1]} outputs.")
            if not any(True for _ in network.parameters()):
                raise InputError("it has no weights to train.")
        with _objections("loss"):
            outputs = torch.ones_like(targets.flatten(0, -2), requires_grad=True)
            loss = self.loss(outputs, 2 * outputs.detach())
            if not isinstance(loss, torch.Tensor) or loss.numel() != 1 or not loss.requires_grad:
                raise InputError("it must give one number, as a tensor with a gradient.")
        if isinstance(self.optimizer, torch.optim.Optimizer):
            return
        with _objections("optimizer"):
            weight = torch.nn.Parameter(torch.ones(2, 2))
            weight.grad = torch.ones(2, 2)
            optimizer = build_optimizer(self.optimizer, [weight], fuse=True)
            optimizer.step(lambda: 0.0)
        with _objections("scheduler"):
            if schedule := as_schedule(self.scheduler):
                scheduler = schedule(optimizer, 100)
                optimizer.step(lambda: 0.0)
                if not isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                    scheduler.step()


def seed_all(seed: int) -> None:
    """A user's network or callback may draw from any of the three."""
    require_count("seed", seed, 0, 2**32 - 1)
    random.seed(int(seed))
    np.random.seed(seed)
    torch.manual_seed(seed)


@contextmanager
def _objections(group: str) -> Iterator[None]:
    with naming(group):
        try:
            yield
        except (ValueError, TypeError, RuntimeError, IndexError) as error:
            raise InputError(str(error).strip().partition("\n")[0]) from error
