"""The checks of a plan that come before any long work, and the warnings of idle settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from mfgflow.errors import InputError, naming, warn
from mfgflow.resources import require_memory
from mfgflow.training.plan import Plan
from mfgflow.training.recipe import as_schedule, build_optimizer


def check(plan: Plan) -> None:
    """Refuse a run that would fail later."""
    _check_memory(plan)
    _try_out(plan)
    family = plan.family
    plan.request.solver.check(family.problem(family.corners(np.random.default_rng(0), 16)))


def unused(plan: Plan) -> Iterator[tuple[str, str]]:
    """The settings, or groups of them, that this run has no use for, each with the reason."""
    if plan.labeller.points is None:
        yield "data.points", "the labels are whole trajectories"
    if not plan.network.target.is_field:
        yield "data.start_times", "the target is not master_field"
    if plan.finish and plan.finish.share == 1:
        settings = [f"optimizer.{name}" for name in getattr(plan.request.optimizer, "keywords", ())]
        for key in (*settings, "scheduler", "trainer.gradient_clip_val"):
            yield key, "the second-order phase takes all epochs"
    if plan.request.solver.update == "fictitious_play":
        yield "solver.damping", "fictitious play takes the mean of all flows"
    if not plan.request.trainer.get("gradient_clip_val"):
        yield "trainer.gradient_clip_algorithm", "trainer.gradient_clip_val is not set"


def warn_of_decay(plan: Plan) -> None:
    decay = getattr(plan.request.optimizer, "keywords", {}).get("weight_decay")
    if decay and plan.finish and 0 < plan.finish.share < 1:
        warn(
            "optimizer.weight_decay acts only before the second-order phase, which minimises the "
            "plain loss. To keep it to the end, use optimizer=adamw, or finish=None in Python."
        )


def _check_memory(plan: Plan) -> None:
    data, network, domain = plan.sampler.settings, plan.network, plan.family.domain
    times = plan.labeller.times_each
    shared = network.uses_game or not domain.asymmetry
    rows = times if network.label_times() is None else domain.d if shared else 1
    games = data.n_train if plan.finish else min(data.batch_size, data.n_train)
    depth = network.arguments.get("depth")
    layers = network.width * (2 * (depth if isinstance(depth, int) else 4) + 2)
    # Labels are held up to four times over while they are joined and decomposed.
    labels = 32 * data.n_samples * (times * network.label_columns + domain.size)
    remedy = "Lower data.n_samples, or the size of the game or network."
    for device in {torch.device("cpu"), plan.sampler.device}:
        activations = 4 * games * rows * layers * (device == plan.sampler.device)
        require_memory(labels + activations, "This run", remedy, device)


def _try_out(plan: Plan) -> None:
    """A pass over made-up labels, and a step on one weight, so that PyTorch's own objections
    come now."""
    network, labels = plan.network, plan.made_up_labels(3)
    with _objections("network"), torch.no_grad(), network.evaluating():
        inputs, targets = network.encode(*labels)
        if (shape := network.core(inputs).shape) != targets.shape:
            wanted = f"(rows, {inputs.shape[-1]}) to (rows, {targets.shape[-1]})"
            raise InputError(f"it must map {wanted}, but gives {shape[-1]} outputs.")
        if not any(True for _ in network.parameters()):
            raise InputError("it has no weights to train.")
    with _objections("loss"):
        outputs = torch.ones_like(targets.flatten(0, -2), requires_grad=True)
        loss = plan.request.loss(outputs, 2 * outputs.detach())
        if not isinstance(loss, torch.Tensor) or loss.numel() != 1 or not loss.requires_grad:
            raise InputError("it must give one number, as a tensor with a gradient.")
    if isinstance(plan.request.optimizer, torch.optim.Optimizer):
        return
    with _objections("optimizer"):
        weight = torch.nn.Parameter(torch.ones(2, 2))
        weight.grad = torch.ones(2, 2)
        optimizer = build_optimizer(plan.request.optimizer, [weight], fuse=True)
        optimizer.step(lambda: 0.0)
    with _objections("scheduler"):
        if schedule := as_schedule(plan.request.scheduler):
            scheduler = schedule(optimizer, 100)
            optimizer.step(lambda: 0.0)
            if not isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                scheduler.step()


@contextmanager
def _objections(group: str) -> Iterator[None]:
    with naming(group):
        try:
            yield
        except (ValueError, TypeError, RuntimeError, IndexError) as error:
            raise InputError(str(error).strip().partition("\n")[0]) from error
