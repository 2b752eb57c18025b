"""The pictures of the first three guides: python benchmarks/guide_figures.py [PAGE ...]

Each part runs the commands of its page, so the picture is what a reader gets.
"""

import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from measure import FIGURES, run_parts

from mfgflow.analysis.canvas import canvas, legend_above, save
from support.commands import blocks, run, wandb_runs


@contextmanager
def folder_after(commands: str) -> Iterator[Path]:
    """A temporary folder in which the commands have run, offline and with an empty cache."""
    with TemporaryDirectory() as folder:
        env = os.environ | {"WANDB_MODE": "offline", "MFGFLOW_CACHE": f"{folder}/cache"}
        for program, *arguments in map(shlex.split, commands.splitlines()):
            done = run(program.removeprefix("mfgflow-"), *arguments, cwd=folder, env=env)
            print(done.stdout, done.stderr)
        yield Path(folder)


def first_steps() -> None:
    with folder_after(blocks("docs/first_steps.md", "sh")[0]) as folder:
        shutil.copy(folder / "cyber/figures/trajectories.png", FIGURES / "first_run.png")


def sweeps() -> None:
    with folder_after(blocks("docs/sweeps.md", "sh")[0]) as folder:
        shutil.copy(folder / "widths/report/error.png", FIGURES / "sweep_widths.png")
        print((folder / "widths/report/report.md").read_text(encoding="utf-8"))


def comparing_runs() -> None:
    """The curves come from W&B's own offline files, and are grouped as its dashboard would."""
    with folder_after(blocks("docs/comparing_runs.md", "sh")[0]) as folder:
        runs = wandb_runs(folder)
    figure, axes = canvas(1, 1, width=3.6)
    ax = axes[0, 0]
    for depth in sorted({logged["config"]["depth"] for logged in runs}):
        curves = [validation_curve(x["records"]) for x in runs if x["config"]["depth"] == depth]
        epochs, losses = np.transpose(curves, (2, 0, 1))
        ax.semilogy(epochs[0], losses.mean(0), label=f"depth: {depth}")
        ax.fill_between(epochs[0], losses.min(0), losses.max(0), alpha=0.25, lw=0)
    ax.set(xlabel="epoch", ylabel="val/loss")
    ax.locator_params("x", integer=True)
    legend_above(ax)
    save(figure, FIGURES / "logged_curves.png")


def validation_curve(records: list[dict[str, Any]]) -> list[tuple[int, float]]:
    rows = (record["history"]["item"] for record in records if record["type"] == "history")
    return list({row["epoch"]: row["val/loss"] for row in rows if "val/loss" in row}.items())


if __name__ == "__main__":
    run_parts(first_steps, sweeps, comparing_runs)
