"""Figures of solved games and of one run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mfgflow.analysis.canvas import COLOURS, LABELS, MAPS, canvas, literal, save
from mfgflow.analysis.evaluation import Evaluation
from mfgflow.analysis.maps import colour_norm, plot_on_graph
from mfgflow.analysis.series import heading, label, series
from mfgflow.errors import InputError, require_choice, require_count
from mfgflow.results import Results

VIEWS = ("auto", "graph", "curves")
_TRUE: dict[str, Any] = {"color": "0.75", "lw": 4, "zorder": 1}


def plot(
    results: Results, true: Results | None = None, games: int | None = None, view: str = "auto"
) -> Figure:
    """u and mu of the first games, with the control and the rates where the results have them.

    More than eight states get a heat map, and curves for those that matter most.

    Args:
        results: What to draw.
        true: The same games, to draw as grey lines behind, or on a graph as the error in u.
        games: How many games to draw: by default three, or one on a graph.
        view: `graph`, `curves`, or `auto`, which is the graph for a game that is played on one.
    """
    require_choice("view", view, VIEWS)
    on_graph = view == "graph" or (view == "auto" and results.on_graph)
    games = (1 if on_graph else 3) if games is None else games
    require_count("games", games)
    count = min(games, len(results.u))
    if true is not None:
        if len(true.u) != len(results.u) or true.states != results.states:
            raise InputError(
                f"true has {len(true.u)} game(s) of {len(true.states)} states, and the results "
                f"have {len(results.u)} of {len(results.states)}. Give the same games."
            )
        times = series(true, 0)[0], series(results, 0)[0]
        if on_graph and not (len(times[0]) == len(times[1]) and np.allclose(*times)):
            raise InputError("On a graph, true needs the times of the results. Give the same.")
    return plot_on_graph(results, true, count) if on_graph else _plot_curves(results, true, count)


def _plot_curves(results: Results, true: Results | None, games: int) -> Figure:
    drawn = [series(results, game) for game in range(games)]
    fields, many = [*drawn[0][1]], len(results.states) > len(COLOURS)
    maps = [field for field in ("u", "mu") if many and field in fields]
    panels = [*((field, True) for field in maps), *((field, False) for field in fields)]
    side_by_side = games == 1
    columns = len(panels) if len(panels) <= 3 else 2
    shape = (-(-len(panels) // columns), columns) if side_by_side else (len(panels), games)
    figure, axes = canvas(*shape)
    rows = axes.reshape(-1, 1) if side_by_side else axes
    for row, (field, is_map) in zip(rows, panels, strict=False):
        values = np.stack([own[field] for _, own in drawn])
        names = _names(results, field, values.shape[2])
        if is_map:
            _heat_maps(figure, row, drawn[0][0], field, values, names)
            continue
        # The states are those whose mass matters, so that u and mu show the same ones.
        judged = "mu" if field == "u" and "mu" in fields else field
        shown = _that_matter(np.stack([own[judged] for _, own in drawn]), judged == "mu")
        behind = true is not None and getattr(true, field) is not None
        for game, ax in enumerate(row):
            if true is not None and behind:
                t, exact = series(true, game)
                ax.plot(t, exact[field][:, shown], **_TRUE)
            marker = "o" if len(drawn[0][0]) < 12 else ""
            for colour, x in zip(COLOURS, shown, strict=False):
                style = {"color": colour, "lw": 1.4, "marker": marker, "ms": 3, "label": names[x]}
                ax.plot(drawn[game][0], values[game, :, x], **style)
            ax.set(xlabel="time t", ylabel=LABELS[field])
        handles = (
            row[-1].get_legend_handles_labels()[0]
            + [Line2D([], [], label="true", **_TRUE)] * behind
        )
        title = {"rates": "jump", "control": "control"}.get(field, "state")
        title += f" ({len(shown)} of {len(names)})" if len(shown) < len(names) else ""
        row[-1].legend(
            handles=handles, title=title, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8
        )
    for spare in rows[len(panels) :, 0]:
        spare.remove()
    for game, ax in enumerate([] if side_by_side else rows[0]):
        other = f" ({results.source_of(game)})" * (results.source_of(game) != results.source)
        ax.set_title(label(results, game) + other)
    figure.suptitle(heading(results, 0 if side_by_side else None))
    return figure


def _names(results: Results, field: str, count: int) -> list[str]:
    if field == "control":
        return [f"[{x}]" for x in range(count)]
    names = [f"{a} → {b}" for a, b in results.jumps] if field == "rates" else results.states
    return [literal(name) for name in names]


def _that_matter(values: np.ndarray, by_peak: bool) -> list[int]:
    """Of (games, times, rows), those that are the largest at some time, or that change the most."""
    sizes = np.ptp(values, axis=1) + (values.max(1) if by_peak else 0)
    return sorted(np.argsort(-sizes.max(0), kind="stable")[: len(COLOURS)].tolist())


def _heat_maps(
    figure: Figure, row: Any, t: np.ndarray, field: str, values: np.ndarray, names: list[str]
) -> None:
    style = {"norm": colour_norm(field, values), "cmap": MAPS[field], "rasterized": True}
    places = np.arange(len(names))
    marks = places[:: -(-len(places) // 12)]
    for ax, own in zip(row, values, strict=True):
        ax.grid(False)
        image = ax.pcolormesh(t, places, own.T, shading="nearest", **style)
        ax.set_yticks(marks, [names[x] for x in marks], fontsize=8)
        ax.set(xlabel="time t", ylabel="state")
    figure.colorbar(image, cax=row[-1].inset_axes((1.03, 0, 0.04, 1)), label=LABELS[field])


def plot_errors(evaluation: Evaluation) -> Figure:
    figure, axes = canvas(1, 2)
    for ax, (field, errors) in zip(axes[0], evaluation.errors.items(), strict=True):
        times = slice(field == "mu", None)  # mu(0) is exact
        for name, values in (("largest", errors.largest), ("mean", errors.total / errors.count)):
            ax.semilogy(evaluation.true.t[times], values[times].clamp_min(1e-17), label=name)
        ax.set(xlabel="time t", ylabel=f"absolute error in {LABELS[field]}")
        ax.legend(title="over test games and states", fontsize=8, title_fontsize=8)
    figure.suptitle(f"{heading(evaluation.learned)}, against the solver")
    return figure


def plot_losses(history: list[dict[str, float]], title: str) -> Figure:
    figure, axes = canvas(1, 1, width=5.5)
    ax = axes[0, 0]
    for key, name in (("train/loss", "training"), ("val/loss", "held out")):
        points = [(row["epoch"], max(row[key], 1e-34)) for row in history if key in row]
        if points:
            marker = "." if len(points) < 20 else ""
            ax.semilogy(*zip(*points, strict=True), label=name, marker=marker)
    ax.set(xlabel="epoch", ylabel="loss", title=title)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return figure


def save_run_figures(folder: Path, evaluation: Evaluation, history: list[dict[str, float]]) -> None:
    save(plot(evaluation.learned, evaluation.true), folder / "trajectories.png")
    save(plot_errors(evaluation), folder / "errors.png")
    if history:
        save(plot_losses(history, heading(evaluation.learned)), folder / "losses.png")
