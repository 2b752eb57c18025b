"""Figures of solved games and of one run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfgflow.analysis.canvas import (
    COLOURS,
    LABELS,
    MAPS,
    canvas,
    colour_bar,
    colour_norm,
    curve_width,
    legend_above,
    save,
)
from mfgflow.analysis.densities import plot_on_grid
from mfgflow.analysis.evaluation import Evaluation
from mfgflow.analysis.groups import plot_populations, plot_steady_states
from mfgflow.analysis.maps import plot_on_graph
from mfgflow.analysis.series import (
    draw_curves,
    heading,
    label,
    names_of,
    series,
    tell_plan_from_equilibrium,
    that_matter,
)
from mfgflow.analysis.snapshots import require_snapshots
from mfgflow.errors import InputError, require_choice, require_count
from mfgflow.formats.graphs.positions import checked_positions
from mfgflow.results import Results

VIEWS = ("auto", "graph", "curves")


def plot(
    results: Results,
    true: Results | None = None,
    games: int | None = None,
    view: str = "auto",
    positions: Any = None,
    at: float | Sequence[float] | None = None,
) -> Figure:
    """u and mu of the first games, with the control and the rates where the results have them.

    More than eight states get a heat map, and curves for those that matter most. A game on a grid
    is drawn as its density and u in its own coordinates, and populations are drawn apart.

    Args:
        results: What to draw.
        true: The same games, to draw behind: solved ones under predictions, or the equilibria
            beside plans. Images show the error in u, or the equilibrium's mass.
        games: How many games to draw: by default three as curves, and otherwise one.
        view: `graph`, `curves`, or `auto`, which draws a game on its graph or grid if it has one.
        positions: Where to draw the nodes of a graph: a file, a mapping from states to (x, y), or
            an array (d, 2). By default they are the game's own, or else a layout is made.
        at: The times at which a game on a graph or a grid is drawn, by default four. The fewer
            they are, the larger is each panel. A panel shows the nearest time that the results
            have, and says which; one that is over 1% of their span away is refused.
    """
    if positions is not None:
        if view == "curves":
            raise InputError("positions draw a graph, and view is curves. Leave out one of them.")
        results = replace(
            results, on_graph=True, positions=checked_positions(positions, results.states)
        )
    require_choice("view", view, VIEWS)
    on_graph = view == "graph" or (view == "auto" and results.on_graph)
    on_grid = view == "auto" and not on_graph and results.grid is not None
    if at is not None:
        require_snapshots(on_graph or on_grid, results.steady)
    games = (1 if on_graph or on_grid or results.populations else 3) if games is None else games
    require_count("games", games)
    count = min(games, len(results.u))
    if true is not None:
        if len(true.u) != len(results.u) or true.states != results.states:
            raise InputError(
                f"true has {len(true.u)} game(s) of {len(true.states)} states, and the results "
                f"have {len(results.u)} of {len(results.states)}. Give the same games."
            )
        times = series(true, 0)[0], series(results, 0)[0]
        if (on_graph or on_grid or results.steady) and not (
            len(times[0]) == len(times[1]) and np.allclose(*times)
        ):
            raise InputError("For this figure, true needs the times of the results. Give the same.")
    if on_graph:
        figure = plot_on_graph(results, true, count, at)
    elif on_grid:
        figure = plot_on_grid(results, true and replace(true, grid=results.grid), count, at)
    elif results.steady:
        figure = plot_steady_states(results, true, count)
    else:
        draw = plot_populations if len(results.populations) > 1 else _plot_curves
        figure = draw(results, true, count)
        tell_plan_from_equilibrium(figure, results, true)
    figure.suptitle(heading(results, 0 if count == 1 else None), fontsize=11, wrap=True)
    return figure


def _plot_curves(results: Results, true: Results | None, games: int) -> Figure:
    drawn = [series(results, game) for game in range(games)]
    fields, many = [*drawn[0][1]], len(results.states) > len(COLOURS)
    maps = [field for field in ("u", "mu") if many and field in fields]
    panels = [*((field, True) for field in maps), *((field, False) for field in fields)]
    side_by_side = games == 1
    columns = len(panels) if len(panels) <= 3 else 2
    shape = (-(-len(panels) // columns), columns) if side_by_side else (len(panels), games)
    figure, axes = canvas(*shape, width=3.4 if many else curve_width(shape[1]), height=2.6)
    rows = axes.reshape(-1, 1) if side_by_side else axes
    for row, (field, is_map) in zip(rows, panels, strict=False):
        values = np.stack([own[field] for _, own in drawn])
        names = names_of(results, field, values.shape[2])
        if is_map:
            _heat_maps(row, drawn[0][0], field, values, names)
            continue
        # The states are those whose mass matters, so that u and mu show the same ones.
        judged = "mu" if field == "u" and "mu" in fields else field
        shown = that_matter(np.stack([own[judged] for _, own in drawn]), judged == "mu")
        for game, ax in enumerate(row):
            draw_curves(ax, results, true, game, field, shown)
        title = f"{len(shown)} of {len(names)}" if len(shown) < len(names) else ""
        if side_by_side:
            row[0].set_title(title)
            legend_above(row[0])
        else:
            row[-1].legend(title=title, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
        if field == "mu":  # One scale lets a reader compare the games.
            for ax in row[1:]:
                ax.sharey(row[0])
            row[0].autoscale(axis="y")
        for ax in row[1:]:
            ax.set_ylabel("")
    for spare in rows[len(panels) :, 0]:
        spare.remove()
    for game, ax in enumerate([] if side_by_side else rows[0]):
        other = f" ({results.source_of(game)})" * (results.source_of(game) != results.source)
        ax.set_title(label(results, game) + other, fontsize=10)
    return figure


def _heat_maps(row: Any, t: np.ndarray, field: str, values: np.ndarray, names: list[str]) -> None:
    style = {"norm": colour_norm(field, values), "cmap": MAPS[field], "rasterized": True}
    places = np.arange(len(names))
    marks = places[:: -(-len(places) // 12)]
    for ax, own in zip(row, values, strict=True):
        ax.grid(False)
        image = ax.pcolormesh(t, places, own.T, shading="nearest", **style)
        ax.set_yticks(marks, [names[x] for x in marks], fontsize=8)
        ax.set(xlabel="time t", ylabel="state")
    colour_bar(image, LABELS[field], row, cax=row[-1].inset_axes((1.03, 0, 0.04, 1)))


def plot_errors(evaluation: Evaluation) -> Figure:
    figure, axes = canvas(1, 2)
    for ax, (field, errors) in zip(axes[0], evaluation.errors.items(), strict=True):
        times = slice(field == "mu", None)  # mu(0) is exact
        for name, values in (("largest", errors.largest), ("mean", errors.total / errors.count)):
            ax.semilogy(evaluation.t[times], values[times].clamp_min(1e-17), label=name)
        ax.set(xlabel="time t", ylabel=f"absolute error in {LABELS[field]}")
        legend_above(ax)
    figure.suptitle(f"{heading(evaluation.learned)}, over the test games and states")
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
