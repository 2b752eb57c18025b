"""The pictures of the README and the guides: python benchmarks/guide_figures.py [PAGE ...]

A guide's part runs the commands of its page, so the picture is what a reader gets.
"""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from measure import FIGURES, ROOT, run_parts

import mfgflow
from mfgflow.analysis.canvas import canvas, legend_above, save
from mfgflow.analysis.maps import Map, scale_of, traffic_of
from mfgflow.games import LinearCongestion, build_graph
from support.commands import blocks, run, wandb_runs


@contextmanager
def folder_after(commands: str, files: dict[str, str] | None = None) -> Iterator[Path]:
    """A temporary folder in which the commands have run, offline and with an empty cache."""
    with TemporaryDirectory() as folder:
        for name, text in (files or {}).items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_text(text, encoding="utf-8")
        env = os.environ | {"WANDB_MODE": "offline", "MFGFLOW_CACHE": f"{folder}/cache"}
        for program, *arguments in map(shlex.split, commands.splitlines()):
            done = run(program.removeprefix("mfgflow-"), *arguments, cwd=folder, env=env)
            print(done.stdout, done.stderr)
        yield Path(folder)


def readme() -> None:
    """The game of docs/roads.md in one low row, which leaves room for the README's commands."""
    roads, crossings = (ROOT / f"examples/town_{name}.csv" for name in ("roads", "crossings"))
    settings = {"weights": "length", "weight_scale": "auto", "T": 6, "congestion": 5}
    town = build_graph(edges=roads, positions=crossings, **settings)
    stadium, station = (np.eye(len(town.states))[town.states.index(x)] for x in ("3", "46"))
    results = mfgflow.solve(town, LinearCongestion(), stadium, -30 * station, times=13)
    steps, drawing = [2, 5, 8], Map(results, 3)
    masses = results.mu[0, steps].numpy()
    flows = np.array([drawing.net(traffic) for traffic in traffic_of(results, 0)[steps]])
    scale = scale_of("mu", masses, slice(None))[0]
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for ax, step, mu, flow in zip(figure.subplots(1, 3), steps, masses, flows, strict=True):
        drawing.draw(ax, "mu", mu, scale)
        drawing.draw_traffic(ax, flow / flows.max())
        ax.set_title(f"t = {results.t[step]:g}")
    save(figure, FIGURES / "town_row.png")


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


def python() -> None:
    """That page's first example, and the losses of its run for the page on Lightning."""
    with folder_after("mfgflow-train hydra.run.dir=my_run") as folder:
        code = blocks("docs/python.md", "python")[0]
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        shutil.copy(folder / "game.png", FIGURES / "python_game.png")
        shutil.copy(folder / "my_run/figures/losses.png", FIGURES / "two_phases.png")


def your_network() -> None:
    code, config, commands = (
        blocks("docs/your_network.md", language)[0] for language in ("python", "yaml", "sh")
    )
    files = {"gated.py": code, "my_conf/network/gated.yaml": config}
    with folder_after(commands.splitlines()[0], files) as folder:
        shutil.copy(folder / "gated_run/figures/errors.png", FIGURES / "gated_errors.png")


def validation_curve(records: list[dict[str, Any]]) -> list[tuple[int, float]]:
    rows = (record["history"]["item"] for record in records if record["type"] == "history")
    return list({row["epoch"]: row["val/loss"] for row in rows if "val/loss" in row}.items())


if __name__ == "__main__":
    run_parts(readme, first_steps, sweeps, comparing_runs, python, your_network)
