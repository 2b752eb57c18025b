"""The figures of a sweep's report. Each is None where the sweep has nothing to show in it.

All are one panel wide, with the legend below, so that they can be read in a column of a paper.
"""

import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from mfgflow.analysis.canvas import canvas, literal
from mfgflow.analysis.sweep import Setting, Sweep
from mfgflow.model.domain import Domain
from mfgflow.operator import read_operator
from mfgflow.verdict import OPERATOR, SOLVER

WIDTH, DEPTH, GAMES = "network.width", "network.depth", "data.n_samples"
ERROR, NORM = "test/rmse_u", "network/weight_norm"
_LINE = 44
"""The letters that fit across a figure."""


def loss_curves(sweep: Sweep) -> Figure | None:
    settings = [setting for setting in sweep.settings if setting.runs]
    if not settings:
        return None
    figure, axes = canvas(2, 1, height=1.8)
    for number, setting in enumerate(settings):
        histories = [run.history() for run in setting.runs]
        colour = f"C{number % 10}"
        for ax, key in zip(axes[:, 0], ("train/loss", "val/loss"), strict=True):
            losses: dict[float, list[float]] = {}
            for row in (row for history in histories for row in history if key in row):
                losses.setdefault(row["epoch"], []).append(np.log10(max(row[key], 1e-34)))
            epochs = sorted(losses)
            mean, spread = (np.array([f(losses[e]) for e in epochs]) for f in (np.mean, np.std))
            style = ("-", "--", ":")[number // 10 % 3]
            ax.semilogy(
                epochs, 10**mean, color=colour, ls=style, lw=1, label=literal(setting.label, 60)
            )
            ax.fill_between(
                epochs, 10 ** (mean - spread), 10 ** (mean + spread), color=colour, alpha=0.2, lw=0
            )
    for ax, label in zip(axes[:, 0], ("training loss", "held-out loss"), strict=True):
        ax.set(xlabel="epoch", ylabel=label)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    _legend_below(axes[1, 0])
    return figure


def heat_map(sweep: Sweep) -> Figure | None:
    if not {WIDTH, DEPTH} <= set(sweep.keys) or not (slices := sweep.slices(WIDTH, DEPTH)):
        return None
    widths, depths = (_numbers(sweep.settings, key) for key in (WIDTH, DEPTH))
    figure, axes = canvas(len(slices), 1)
    for ax, (title, settings) in zip(axes[:, 0], slices.items(), strict=True):
        table = np.full((len(depths), len(widths)), np.nan)
        for setting in settings:
            cell = depths.index(setting.values[DEPTH]), widths.index(setting.values[WIDTH])
            table[cell] = (setting.statistics(ERROR) or [np.nan])[0]
        image = ax.imshow(table, norm=LogNorm(), origin="lower", aspect="auto", cmap="viridis_r")
        box = {"facecolor": "white", "alpha": 0.8, "lw": 0}
        for (row, column), value in np.ndenumerate(table):
            text = "missing" if np.isnan(value) else f"{value:.1e}"
            ax.text(column, row, text, ha="center", va="center", bbox=box, fontsize=8)
        ax.set_xticks(range(len(widths)), widths)
        ax.set_yticks(range(len(depths)), depths)
        ax.set(xlabel="width", ylabel="depth", title=literal(title))
        ax.grid(False)
        figure.colorbar(image, ax=ax, label="test RMSE in u")
    return figure


def error_against_games(sweep: Sweep) -> Figure | None:
    if not (lines := _lines(sweep, GAMES, ERROR)):
        return None
    figure, axes = canvas(1, 1)
    ax = axes[0, 0]
    for number, (label, settings, games, mean, spread) in enumerate(lines):
        colour = f"C{number % 10}"
        _points(ax, games, mean, spread, colour, label or "measured", line="")
        if len(games) > 1:
            slope, level = np.polyfit(np.log(games), np.log(mean), 1)
            ax.plot(
                games, np.exp(level) * games**slope, color=colour, label=f"fitted slope {slope:.2f}"
            )
            domain = Domain(**read_operator(settings[0].runs[0].path)[0]["family"]["domain"])
            theory = -0.5 / (domain.size + 4)  # the RMSE is the root of the excess risk
            bound = mean[0] * (games / games[0]) ** theory
            ax.plot(games, bound, ":", color=colour, label=f"theory's slope {theory:.3f}")
    ax.set(xlabel="games (training and validation)", ylabel="test RMSE in u")
    _legend_below(ax)
    return figure


def error_against_swept(sweep: Sweep) -> Figure | None:
    """Where one number was swept, whatever else was swept beside it."""
    numeric = [key for key in sweep.keys if len(_numbers(sweep.settings, key)) > 1]
    if len(numeric) != 1 or numeric == [GAMES] or not (lines := _lines(sweep, numeric[0], ERROR)):
        return None
    figure, axes = canvas(1, 1)
    for number, (label, _, x, mean, spread) in enumerate(lines):
        _points(axes[0, 0], x, mean, spread, f"C{number % 10}", label, line="-")
    values = _numbers(sweep.settings, numeric[0])
    axes[0, 0].set_xscale("log" if 0 < 4 * values[0] <= values[-1] else "linear")
    _mark(axes[0, 0], values)
    axes[0, 0].set(xlabel=literal(numeric[0]), ylabel="test RMSE in u")
    _legend_below(axes[0, 0])
    return figure


def error_against_speed(sweep: Sweep) -> Figure | None:
    """A point for each setting whose runs were timed, which those of earlier releases were not."""
    timed = [(x, runs) for x in sweep.settings if (runs := _speeds_and_errors(x)).size]
    if not timed:
        return None
    figure, axes = canvas(1, 1)
    ax = axes[0, 0]
    for setting, runs in timed:
        number = [x for x in sweep.settings if x.runs].index(setting)  # as in the losses
        style = {"color": f"C{number % 10}", "marker": "os^"[number // 10 % 3], "ls": ""}
        ax.plot(*runs.T, **style, ms=3, alpha=0.4)
        ax.plot(*runs.mean(0), **style, ms=7, label=literal(setting.label, 60))
    ax.axvline(1, color="0.4", ls="--", lw=1)
    ax.set(xscale="log", yscale="log", ylabel="test RMSE in u")
    ax.set_xlabel("speed, as a multiple of the solver's")
    speeds = np.concatenate([[1], *(runs[:, 0] for _, runs in timed)])
    ax.set_xlim(speeds.min() / 1.3, speeds.max() * 1.3)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(speeds)) < 2 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xticks([], minor=True)
    _legend_below(ax)
    return figure


def _speeds_and_errors(setting: Setting) -> np.ndarray:
    """(timed runs, 2)"""
    runs = (run.metrics() for run in setting.runs)
    return np.array([(x[SOLVER] / x[OPERATOR], x[ERROR]) for x in runs if SOLVER in x])


def _legend_below(ax: Any) -> None:
    """The figure grows by the legend's height, so that its axes keep theirs."""
    figure, (handles, labels) = ax.figure, ax.get_legend_handles_labels()
    if not labels:
        return
    columns = min(len(labels), max(1, (_LINE + 12) // (max(map(len, labels)) + 6)))
    labels = [textwrap.fill(label, _LINE) for label in labels]
    rows = -(-sum(label.count("\n") + 1 for label in labels) // columns)
    figure.set_figheight(figure.get_figheight() + 0.17 * rows + 0.1)
    spacing = {"handlelength": 1.5, "handletextpad": 0.5, "columnspacing": 1, "labelspacing": 0.3}
    place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    figure.legend(handles, labels, fontsize=9, **place, **spacing)


def subject(sweep: Sweep) -> str:
    """The games whose operators the sweep learned."""
    runs = (setting.runs[0] for setting in sweep.settings if setting.runs)
    targets = (str(run.config()["model"].get("_target_")).rpartition(".")[2] for run in runs)
    names = dict.fromkeys(name.replace("build_graph", "Graph") for name in targets)
    text = literal(f"{', '.join(names)} (learned), sweep {sweep.path.resolve().name}", 70)
    return textwrap.fill(text, _LINE)


def norm_against_width(sweep: Sweep) -> Figure | None:
    if not (lines := _lines(sweep, WIDTH, NORM)):
        return None
    figure, axes = canvas(1, 1)
    for number, (label, _, widths, mean, spread) in enumerate(lines):
        _points(axes[0, 0], widths, mean, spread, f"C{number % 10}", label, line="-")
    axes[0, 0].set(xlabel="width", ylabel="weight norm K")
    _legend_below(axes[0, 0])
    return figure


def _numbers(settings: list[Setting], key: str) -> list[float]:
    return sorted({s.values[key] for s in settings if isinstance(s.values[key], int | float)})


def _lines(sweep: Sweep, key: str, metric: str) -> list[Any]:
    """(label, settings, x, mean, deviation) for each slice of the sweep along `key`."""
    lines = []
    for label, settings in sweep.slices(key).items() if key in sweep.keys else ():
        numeric = [s for s in settings if isinstance(s.values[key], int | float)]
        points = sorted((s.values[key], *found) for s in numeric if (found := s.statistics(metric)))
        if points:
            lines.append((label, settings, *np.array(points).T))
    return lines


def _points(ax: Any, x: Any, mean: Any, spread: Any, colour: str, label: str, line: str) -> None:
    spread = np.nan_to_num(spread)
    bars = [np.minimum(spread, 0.9 * mean), spread]
    ax.errorbar(x, mean, bars, fmt="o" + line, color=colour, capsize=3, label=literal(label, 60))
    ax.set(xscale="log" if min(x) > 0 else "linear", yscale="log")
    _mark(ax, x)


def _mark(ax: Any, x: Any) -> None:
    if len(x) <= 12:
        ax.set_xticks(x, [f"{value:.4g}" if value < 1e4 else f"{value:g}" for value in x])
    ax.set_xticks([], minor=True)
