"""About how long a whole run will take, from its first seconds on.

The games that are still to be solved are priced at the pace of the latest solves. The epochs are
priced by a timed pass of the network, until their own phase has a pace.
"""

import time
from contextlib import suppress

import numpy as np
import torch

from mfgflow.progress import Progress
from mfgflow.resources import cores
from mfgflow.training.callbacks import EpochBar
from mfgflow.training.epochs import Epochs
from mfgflow.training.plan import Plan

_STEP_SECONDS = 1e-3
"""What Lightning and the optimizer add to each pass."""
_DENSE_SECONDS = 1e-9
"""What an iteration of BFGS takes for each entry of its matrix."""
_PASSES = 1.3
"""Those of an iteration of BFGS, with its line search."""
_TIMED_GAMES = 16


class Forecast(Progress):
    """The outermost progress of a run. `bar` is that of its epochs, if it has ours."""

    def __init__(self, plan: Plan, epochs: Epochs, bar: EpochBar | None) -> None:
        sampler = plan.sampler
        super().__init__("The run", shown=sampler.progress, advice=_advice(plan, epochs))
        self.sampler, self.bar = sampler, bar
        self.is_trained = self.is_tested = False
        self._epochs = epochs
        self._epoch_seconds = _epoch_seconds(plan, epochs) if self.shown else (0.0, 0.0)

    def seconds_left(self) -> float | None:
        if self.is_tested or not np.isfinite(self._epochs.total):
            return None
        left, work = self._training_seconds(), self.inner
        while work is not None:
            own = work.seconds_left()
            if own is None and work.total and not self._is_phase(work):
                return None  # Its first games have told nothing yet.
            left += 0 if self._is_phase(work) else own or 0
            work = work.inner
        return left + self._solving_seconds()

    def _is_phase(self, work: Progress) -> bool:
        return self.bar is not None and work is self.bar.progress

    def _training_seconds(self) -> float:
        if self.is_trained:
            return 0.0
        epochs, done = self._epochs, self._epochs.trainer.current_epoch
        switch = min(epochs.of_minibatches, epochs.total)
        counts = max(0, switch - done), max(0, epochs.total - max(done, switch))
        left = [count * x for count, x in zip(counts, self._epoch_seconds, strict=True)]
        phase = None if self.bar is None else self.bar.progress
        if phase is not None and phase.done >= 1:
            own = phase.seconds_left() or 0
            # On a busy machine the timed pass can be far too slow, which the first phase shows.
            left[1] *= min(1, own / left[0]) if left[0] else 1
            left[done >= switch] = own
        return sum(left)

    def _solving_seconds(self) -> float:
        """For the streams that have not begun, as if the cache held none of them."""
        sampler, settings = self.sampler, self.sampler.settings
        begun, each = dict(sampler.streams), sampler.solves_per_label
        paces = [
            pace / (each if name.endswith("field") else 1)
            for name, stream in begun.items()
            if (pace := stream.pace()) is not None
        ]
        # The first stream is the largest, and the games of later ones can be hard by design.
        pace = paces[0] if paces else sampler.rough_pace
        labels = settings.count("train") + settings.count("validation") + settings.n_adaptive
        solves: float = labels * each + sum(map(settings.count, ("test", "edge", "face")))
        solves += settings.count("train") * sampler.target.is_field  # for the affine baseline
        for name, stream in begun.items():
            solves -= (stream.total or 0) * (each if name.endswith("field") else 1)
        return pace * max(0, solves)


def _advice(plan: Plan, epochs: Epochs) -> str:
    data, solver = plan.sampler.settings, plan.request.solver
    lower = {
        "data.n_samples": data.n_samples,
        "data.n_test": data.count("test"),
        "data.n_corners": data.count("edge"),
        "data.start_times": data.start_times if plan.network.target.is_field else None,
        "solver.steps": getattr(solver, "steps", None),
        "trainer.max_epochs": epochs.trainer.max_epochs,
    }
    named = [f"{key} (now {value:,})" for key, value in lower.items() if value and value > 0]
    ways = [f"lower {', '.join(named[:-1])} or {named[-1]}"]
    if accuracy := getattr(solver, "accuracy", None):
        ways.append(f"raise solver.accuracy (now {accuracy:g})")
    if data.workers == "auto" or 0 < int(data.workers) < cores():
        ways.append("set data.workers=-1 to solve on all cores")
    return "; or ".join(ways)


def _epoch_seconds(plan: Plan, epochs: Epochs) -> tuple[float, float]:
    """Those of an epoch of minibatches, and of one of the second-order phase."""
    data, finish = plan.sampler.settings, plan.finish
    few, more = (_pass_seconds(plan, games) for games in (1, 1 + _TIMED_GAMES))
    fixed, all_games = few + _STEP_SECONDS, max(0, more - few) / _TIMED_GAMES * data.n_train
    minibatches = epochs.batches * fixed + all_games
    if finish is None:
        return minibatches, 0.0
    weights = sum(weight.numel() for weight in plan.network.parameters())
    dense = _DENSE_SECONDS * weights**2 * (weights <= finish.dense_limit)
    return minibatches, int(finish.iterations) * (_PASSES * (fixed + all_games) + dense)


def _pass_seconds(plan: Plan, games: int) -> float:
    """Forward and backward, on made-up labels. It changes neither the network nor a generator."""
    network, labels = plan.network, plan.made_up_labels(games)
    weights = [weight for weight in network.core.parameters() if weight.requires_grad]
    seconds = []
    # Training itself reports a network that has no gradient.
    with torch.random.fork_rng(devices=[]), network.evaluating(), suppress(RuntimeError):
        with torch.no_grad():
            inputs, _ = network.encode(*labels)
        for _ in range(3):
            start = time.perf_counter()
            with torch.enable_grad():
                torch.autograd.grad(network.core(inputs).sum(), weights, allow_unused=True)
            seconds.append(time.perf_counter() - start)
    return min(seconds, default=0.0)
