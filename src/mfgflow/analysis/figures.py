"""Figures of solved games and of one run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mfgflow.analysis.canvas import canvas, literal, save
from mfgflow.analysis.evaluation import Evaluation
from mfgflow.results import Results

_MOST_CURVES = 8
_AXIS_LABELS = {"u": "value u", "mu": "mass μ", "rates": "jump rate"}


def plot(results: Results, true: Results | None = None, games: int = 3) -> Figure:
    """u, mu and the rates, where present, of the first games; beside `true` if that is given.

    Of more than eight states or jumps, eight evenly spread ones are drawn.

    Args:
        results: What to draw.
        true: The same games at the same times, to draw as thick pale lines behind.
        games: How many games to draw, one a column.
    """
    fields = [name for name in _AXIS_LABELS if getattr(results, name) is not None]
    count = min(games, len(results.u))
    figure, axes = canvas(len(fields), count)
    for row, field in zip(axes, fields, strict=True):
        is_rate = field == "rates"
        names = [f"{a} → {b}" for a, b in results.jumps] if is_rate else results.states
        shown = spread_out(len(names))
        for game, ax in enumerate(row):
            for colour, index in enumerate(shown):
                style = {"color": f"C{colour}"}
                if true is not None and getattr(true, field) is not None:
                    _curve(ax, true, field, game, index, lw=3.5, alpha=0.35, **style)
                _curve(ax, results, field, game, index, lw=1.3, ls="--" if true else "-", **style)
            ax.set(xlabel="time t", ylabel=_AXIS_LABELS[field])
            if field == "u":
                ax.set_title(f"game {literal(results.name(game))}")
        handles = [
            Line2D([], [], color=f"C{c}", label=literal(names[i])) for c, i in enumerate(shown)
        ]
        if true is not None and field == "u":
            handles.append(Line2D([], [], color="k", lw=3.5, alpha=0.35, label="true"))
            handles.append(Line2D([], [], color="k", ls="--", label="learned"))
        title = "jump" if is_rate else "state"
        title += f" ({len(shown)} of {len(names)})" if len(shown) < len(names) else ""
        row[-1].legend(
            handles=handles, title=title, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8
        )
    return figure


def spread_out(count: int) -> list[int]:
    """The indices of the curves to draw."""
    return np.linspace(0, count - 1, min(count, _MOST_CURVES)).round().astype(int).tolist()


def _curve(ax: Any, results: Results, field: str, game: int, index: int, **style: Any) -> None:
    ax.plot(
        results.t.detach().cpu(), getattr(results, field)[game, :, index].detach().cpu(), **style
    )


def plot_errors(evaluation: Evaluation) -> Figure:
    figure, axes = canvas(1, 2)
    for ax, (field, errors) in zip(axes[0], evaluation.errors.items(), strict=True):
        times = slice(field == "mu", None)  # mu(0) is exact
        for label, values in (("largest", errors.largest), ("mean", errors.total / errors.count)):
            ax.semilogy(evaluation.true.t[times], values[times].clamp_min(1e-17), label=label)
        ax.set(xlabel="time t", ylabel=f"absolute error in {_AXIS_LABELS[field]}")
        ax.legend(title="over test games and states", fontsize=8, title_fontsize=8)
    return figure


def plot_losses(history: list[dict[str, float]]) -> Figure:
    figure, axes = canvas(1, 1, width=5.5)
    ax = axes[0, 0]
    for key, label in (("train/loss", "training"), ("val/loss", "held out")):
        points = [(row["epoch"], max(row[key], 1e-34)) for row in history if key in row]
        if points:
            marker = "." if len(points) < 20 else ""
            ax.semilogy(*zip(*points, strict=True), label=label, marker=marker)
    ax.set(xlabel="epoch", ylabel="loss")
    ax.legend()
    return figure


def save_run_figures(folder: Path, evaluation: Evaluation, history: list[dict[str, float]]) -> None:
    save(plot(evaluation.learned, evaluation.true), folder / "trajectories.png")
    save(plot_errors(evaluation), folder / "errors.png")
    if history:
        save(plot_losses(history), folder / "losses.png")
