"""One run from end to end: labels, training, the operator, its errors and figures."""

import time
from typing import Any

from mfgflow import storage
from mfgflow.analysis.evaluation import evaluate
from mfgflow.analysis.figures import save_run_figures
from mfgflow.errors import warn
from mfgflow.files.run_folder import RunFolder
from mfgflow.games.description import describe
from mfgflow.operator import Operator, load
from mfgflow.training.fit import fit, prepare
from mfgflow.training.settings import Plan
from mfgflow.training.tracking import Tracker


def train(
    plan: Plan, folder: RunFolder, tracker: Tracker, config: dict[str, Any], name: str, group: str
) -> dict[str, float]:
    """Finish the run in a folder that the caller has claimed, and return its metrics."""
    sampler, family = plan.sampler, plan.sampler.family
    start = time.perf_counter()
    data = prepare(plan)
    sample_seconds, solved = time.perf_counter() - start, sampler.solved
    weights = sum(weight.numel() for weight in plan.network.parameters())
    plain = {key: plan.network.arguments[key] for key in ("width", "depth")}
    plain |= {"parameters": weights, "game": type(family.game).__name__.lower()}
    plain |= {"d": family.domain.d, "architecture": plan.network.kind}
    try:
        tracker.start(folder, config | plain, name, group)
        history = fit(plan, data, folder, tracker)
        del data
        folder.write_history(history)
        Operator(plan.network, describe(family)).save(folder.operator)
        operator = load(folder.operator, family.game, family.terminal_cost, sampler.device)
        evaluation = evaluate(operator, sampler, plan.solver)
        held_out = [row["val/loss"] for row in history if "val/loss" in row]
        if not plan.trainer.early_stopping and held_out[-1] > 3 * min(held_out):
            warn(
                f"The held-out loss ended {held_out[-1] / min(held_out):.0f} times above its "
                "lowest. Raise data.n_samples, or set trainer.early_stopping=10."
            )
        metrics = evaluation.metrics | {
            "train/loss": history[-1]["train/loss"],
            "val/loss": min(held_out) if plan.trainer.early_stopping else held_out[-1],
            "train/epochs": len(history),
            "network/parameters": weights,
            "data/solved": solved,
            "data/unconverged": sum(sampler.unconverged.values()),
            "time/sample_s": sample_seconds,
            "time/train_s": history[-1]["time/train_s"],
        }
        save_run_figures(folder.figures, evaluation, history)
        tracker.log_results(folder, metrics)
        storage.write_json(folder.metrics_file, metrics)
    finally:
        tracker.finish(failed=not folder.finished)
    return metrics


def assist(plan: Plan, folder: RunFolder) -> None:
    """The part of a DDP rank other than the first: it trains, and writes nothing."""
    fit(plan, prepare(plan), folder, Tracker())
