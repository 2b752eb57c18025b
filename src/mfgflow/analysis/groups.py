"""Figures that keep the populations of a game apart: its flow, or its steady state."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfgflow.analysis.canvas import COLOURS, LABELS, canvas, curve_width, legend_above, literal
from mfgflow.analysis.series import draw_curves, label, name_behind, names_of, series
from mfgflow.results import Results

_NAMED_BARS = 24


def plot_populations(results: Results, true: Results | None, games: int) -> Figure:
    """A column for each population. The control and q belong to none, and share a last row."""
    groups, present = _groups(results), [*series(results, 0)[1]]
    apart = [name for name in ("mu", "u", "rates") if name in present]
    shared = [name for name in present if name not in apart]
    rows = games * (len(apart) + bool(shared))
    figure, axes = canvas(rows, len(groups), width=curve_width(len(groups)))
    for game, block in enumerate(np.split(axes, games)):
        for row, field in zip(block, apart, strict=False):
            for ax, (name, states) in zip(row, groups, strict=True):
                own = {results.states[x] for x in states}
                jumps = [j for j, (source, _) in enumerate(results.jumps) if source in own]
                draw_curves(ax, results, true, game, field, jumps if field == "rates" else states)
                title = f"{label(results, game)}, " * (games > 1) + literal(name)
                ax.set_title(title if field == apart[0] else "")
                if field != "u" or "mu" not in apart:  # u has the colours of mu above it.
                    legend_above(ax)
        for place, ax in enumerate(block[-1] if shared else ()):
            if place < len(shared):
                draw_curves(ax, results, true, game, shared[place])
                ax.set_title("all populations")
                legend_above(ax)
            else:
                ax.remove()
    return figure


def plot_steady_states(results: Results, true: Results | None, games: int) -> Figure:
    """A bar for each state, in the colour of its population."""
    fields = sorted(series(results, 0)[1], key=lambda name: name != "mu")
    figure, axes = canvas(games, len(fields), width=3.6)
    for game, row in enumerate(axes):
        for ax, field in zip(row, fields, strict=True):
            values = series(results, game)[1][field][0]
            groups = _groups(results) if field in ("u", "mu") else [("", [*range(len(values))])]
            for number, (name, places) in enumerate(groups):
                colour = COLOURS[number % len(COLOURS)]
                ax.bar(places, values[places], color=colour, label=literal(name or results.source))
            if true is not None and field in (other := series(true, game)[1]):
                ax.plot(other[field][0], "k_", ms=12, mew=2, label=name_behind(results, true))
            _name_bars(ax, names_of(results, field, len(values)))
            ax.set(ylabel=LABELS[field], title=label(results, game) * (games > 1))
        if results.populations or true is not None:
            legend_above(row[0])
    return figure


def _groups(results: Results) -> list[tuple[str, list[int]]]:
    index = {state: x for x, state in enumerate(results.states)}
    groups = [(x.name, [index[state] for state in x.states]) for x in results.populations]
    return groups or [("", [*index.values()])]


def _name_bars(ax: Any, names: list[str]) -> None:
    marks = range(0, len(names), -(-len(names) // _NAMED_BARS))
    is_crowded = sum(len(names[x]) + 1 for x in marks) > 36
    ax.set_xticks(marks, [names[x] for x in marks], rotation=90 * is_crowded, fontsize=8)
