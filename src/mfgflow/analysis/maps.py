"""A game on its graph: at a few times, or as an animation."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from mfgflow.analysis.canvas import (
    COLOURS,
    LABELS,
    MAPS,
    canvas,
    check_figure,
    colour_norm,
    literal,
)
from mfgflow.analysis.densities import draw_room, fields_on_grid
from mfgflow.analysis.layout import positions
from mfgflow.analysis.series import behind, chosen_steps, heading, label, series
from mfgflow.errors import InputError, require_count
from mfgflow.formats.whole import replacing
from mfgflow.results import Results

_LABELS = LABELS | {
    "error": "error in u",
    "equilibrium": "equilibrium's mass",
    "rates": "rate out of the nearer node",
}
_NAMED_NODES, _FRAMES, _FRAMES_A_SECOND = 30, 40, 10
Frame = Callable[[np.ndarray], object]


class _Drawing:
    def __init__(self, results: Results) -> None:
        if not results.jumps:
            raise InputError("These results name no jumps. Give the operator its game.")
        index = {state: x for x, state in enumerate(results.states)}
        ends = np.array([[index[state] for state in jump] for jump in results.jumps]).T
        self.states, self.places = results.states, positions(len(index), ends)
        self.lines, pairs = self.places[ends.T], {*results.jumps}
        self.one_way = self.lines[
            [(target, source) not in pairs for source, target in results.jumps]
        ]
        gap = np.median(KDTree(self.places).query(self.places, 2)[0][:, 1])
        self.size = np.clip((100 * gap / (np.ptp(self.places, axis=0).max() + 1)) ** 2, 2, 300)

    def draw(self, ax: Any, field: str, values: np.ndarray, scale: ScalarMappable) -> Any:
        """Returns what has the colours. A jump is the half of its edge that leaves its state."""
        style: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
        thin = min(1, self.size**0.5 / 10)
        ax.add_collection(LineCollection(list(self.lines), colors="0.8", lw=thin, zorder=0))
        if field in ("control", "rates"):
            halves = np.stack([self.lines[:, 0], self.lines.mean(1)], 1)
            coloured = LineCollection(list(halves), array=values, lw=3.5 * thin, **style)
            ax.add_collection(coloured)
            ax.scatter(*self.places.T, s=self.size / 8, c="0.3", lw=0, zorder=3)
        else:
            coloured = ax.scatter(*self.places.T, self.size, values, ec="0.4", lw=thin / 2, **style)
        if len(self.one_way) and field not in ("control", "rates"):
            start, move = self.one_way[:, 0], self.one_way[:, 1] - self.one_way[:, 0]
            arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "headwidth": 6, "zorder": 0}
            ax.quiver(*start.T, *(0.65 * move).T, color="0.6", width=0.006 * thin, **arrows)
        ax.set_aspect("equal")
        ax.update_datalim([self.places.min(0) - 0.5, self.places.max(0) + 0.5])
        ax.margins(0.03)
        ax.axis("off")
        return coloured

    def name_nodes(self, ax: Any) -> None:
        lift = {"xytext": (0, self.size**0.5 / 2), "textcoords": "offset points"}
        for state, place in zip(
            self.states * (len(self.states) <= _NAMED_NODES), self.places, strict=False
        ):
            ax.annotate(literal(state, 14), place, ha="center", va="bottom", fontsize=6.5, **lift)


def plot_on_graph(results: Results, true: Results | None, games: int) -> Figure:
    drawing, rows = _Drawing(results), []
    for game in range(games):
        t, fields = series(results, game)
        if "control" in fields and (
            "rates" in fields or fields["control"].shape[1] != len(results.jumps)
        ):
            del fields["control"]
        fields.pop("q", None)
        if true is not None:
            fields = behind(results, true, fields, series(true, game)[1])
        rows += [(game, field, fields[field]) for field in sorted(fields, key=lambda x: x != "mu")]
    steps = chosen_steps(t)
    figure, axes = canvas(len(rows), len(steps), width=2.7, height=2.6)
    for row, (game, field, values) in zip(axes, rows, strict=True):
        scale = _scale(field, values[steps])
        for ax, step in zip(row, steps, strict=True):
            drawing.draw(ax, field, values[step], scale)
            ax.set_title(
                f"{label(results, game)}, " * (games > 1)
                + f"t = {t[step]:.3g}" * (not results.steady),
                fontsize=10,
            )
        figure.colorbar(scale, ax=row, label=_LABELS[field], shrink=0.85, pad=0.01)
    drawing.name_nodes(axes[0, 0])
    figure.suptitle(heading(results, 0 if games == 1 else None))
    return figure


def animate(results: Results, file: str | Path, game: int = 0) -> None:
    """Write mu and u over time as a GIF: on the game's graph or grid, and else as bars.

    Args:
        results: What to draw; forty of its times at most become frames.
        file: A path that ends in .gif.
        game: The index of the game within `results`.
    """
    path = Path(file).expanduser()
    check_figure(path)
    if path.suffix.lower() != ".gif":
        raise InputError(f"The animation {path} must end in .gif.")
    require_count("game", game, 0, len(results.u) - 1)
    if results.steady:
        raise InputError("A steady state does not move. Draw it with plot.")
    grid = None if results.on_graph else results.grid
    t, fields = series(results, game) if grid is None else fields_on_grid(results, game)
    names = [name for name in ("mu", "u") if name in fields]
    figure, axes = canvas(1, len(names), width=3.6)
    first = _on_graph if results.on_graph else _as_bars if grid is None else _on_grid
    frames = [
        first(ax, results, name, fields[name]) for ax, name in zip(axes[0], names, strict=True)
    ]
    title = figure.suptitle(f"{heading(results, game)}\nt = 0", fontsize=10)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the axes would shift from frame to frame
    writer = PillowWriter(fps=_FRAMES_A_SECOND)
    with replacing(path, keep_suffix=True) as temporary, writer.saving(figure, temporary, dpi=80):
        for step in np.unique(np.linspace(0, len(t) - 1, _FRAMES).round().astype(int)):
            title.set_text(f"{heading(results, game)}\nt = {t[step]:.3g}")
            for show, name in zip(frames, names, strict=True):
                show(fields[name][step])
            writer.grab_frame()


# Each of the next three draws a field's first time, and gives what shows another.


def _on_graph(ax: Any, results: Results, name: str, values: np.ndarray) -> Frame:
    drawing, scale = _Drawing(results), _scale(name, values)
    drawing.name_nodes(ax)
    ax.figure.colorbar(scale, ax=ax, label=LABELS[name], shrink=0.85)
    return drawing.draw(ax, name, values[0], scale).set_array


def _on_grid(ax: Any, results: Results, name: str, values: np.ndarray) -> Frame:
    """The layers of a room are added up for the density, and averaged for u."""
    grid, title = results.grid, "density m" if name == "mu" else LABELS[name]
    assert grid is not None
    if len(grid.shape) == 2:
        joined = np.sum if name == "mu" else np.mean
        scale = _scale(name, joined(values, 1))
        ax.figure.colorbar(scale, ax=ax, label=title, shrink=0.85)
        image = draw_room(ax, grid, joined(values[0], 0), scale)
        return lambda now: image.set_array(joined(now, 0).T)
    lines = ax.plot(*grid.axes, values[0].T)
    ax.update_datalim([(grid.low[0], end(values)) for end in (np.nanmin, np.nanmax)])
    ax.set(xlabel="x", ylabel=title)
    if grid.layers:
        ax.legend(lines, map(literal, grid.layers), fontsize=8, loc="upper right")
    return lambda now: [line.set_ydata(y) for line, y in zip(lines, now, strict=True)]


def _as_bars(ax: Any, results: Results, name: str, values: np.ndarray) -> Frame:
    places = np.arange(len(results.states))
    bars = ax.bar(places, values[0], color=COLOURS if len(places) <= len(COLOURS) else COLOURS[0])
    low, high = min(0, values.min()), max(0, values.max())
    ax.set(ylim=(1.05 * low, 1.05 * high + 1e-12), xlabel="state", ylabel=LABELS[name])
    marks = places[:: -(-len(places) // len(COLOURS))]
    ax.set_xticks(marks, [literal(results.states[x], 10) for x in marks])
    return lambda now: [bar.set_height(height) for bar, height in zip(bars, now, strict=True)]


def _scale(field: str, values: np.ndarray) -> ScalarMappable:
    return ScalarMappable(colour_norm(field, values), MAPS[field])
