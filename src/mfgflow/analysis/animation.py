"""A game over time, as a GIF."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.cm import ScalarMappable

from mfgflow.analysis.canvas import (
    COLOURS,
    LABELS,
    canvas,
    check_figure,
    colour_bar,
    colour_norm,
    literal,
)
from mfgflow.analysis.densities import axis_label, draw_room, fields_on_grid, layer_labels
from mfgflow.analysis.maps import Map, note_missing_arrows, scale_of, traffic_of
from mfgflow.analysis.series import heading, series
from mfgflow.analysis.snapshots import chosen_steps
from mfgflow.errors import InputError, require_count
from mfgflow.formats.whole import replacing
from mfgflow.results import Results

_FRAMES, _FRAMES_A_SECOND = 40, 10
Frame = Callable[[int], object]
"""It shows the time with this index."""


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
    height = Map(results, 2).size[1] + 0.4 if results.on_graph else 2.4
    figure, axes = canvas(1, len(names), width=3.9, height=height)
    first = _on_graph if results.on_graph else _as_bars if grid is None else _on_grid
    frames = [
        first(ax, results, game, name, fields[name])
        for ax, name in zip(axes[0], names, strict=True)
    ]
    title = figure.suptitle(f"{heading(results, game)}\nt = 0", fontsize=10)
    # The right edge keeps room for the numbers of u's colour bar, which change with each frame.
    figure.set_layout_engine("constrained", rect=(0, 0, 0.96, 1))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the axes would shift from frame to frame
    writer = PillowWriter(fps=_FRAMES_A_SECOND)
    with replacing(path, keep_suffix=True) as temporary, writer.saving(figure, temporary, dpi=80):
        for step in np.unique(np.linspace(0, len(t) - 1, _FRAMES).round().astype(int)):
            title.set_text(f"{heading(results, game)}\nt = {t[step]:.3g}")
            for show in frames:
                show(step)
            writer.grab_frame()


def _follow(scale: ScalarMappable, name: str, values: np.ndarray) -> None:
    """The scale of u is that of each frame, as it is that of each panel in a figure."""
    if name == "u":
        own = colour_norm(name, values)
        # The colour bar must not see one new limit without the other.
        with scale.norm.callbacks.blocked():
            scale.set_clim(own.vmin, own.vmax)
        scale.changed()


# Each of the next three draws a field's first time, and gives what shows another.


def _on_graph(ax: Any, results: Results, game: int, name: str, values: np.ndarray) -> Frame:
    drawing, steps = Map(results, 2), chosen_steps(series(results, game)[0])
    scale, beyond = scale_of(name, values[steps], slice(1, -1))
    traffic = traffic_of(results, game) if name == "mu" else None
    flows = None if traffic is None else drawing.net(traffic)
    if name == "mu" and traffic is None:
        note_missing_arrows(ax.figure)
    colour_bar(scale, LABELS[name], ax, extend=beyond, shrink=0.85)
    drawing.name_all(ax, name, values[steps].max(0), scale)

    def show(step: int) -> None:
        for collection in [*ax.collections]:
            collection.remove()
        _follow(scale, name, values[step])
        drawing.draw(ax, name, values[step], scale)
        if flows is not None and (heaviest := flows[len(flows) // 10 :].max()) > 1e-9:
            drawing.draw_traffic(ax, flows[step] / heaviest)

    show(0)
    return show


def _on_grid(ax: Any, results: Results, game: int, name: str, values: np.ndarray) -> Frame:
    """The layers of a room are added up for the density, and averaged for u."""
    grid, title = results.grid, "density m" if name == "mu" else LABELS[name]
    assert grid is not None
    if len(grid.shape) == 2:
        joined = np.sum if name == "mu" else np.mean
        scale, beyond = scale_of(name, joined(values, 1), slice(1, -1))
        colour_bar(scale, title, ax, extend=beyond, shrink=0.85)
        image = draw_room(ax, grid, joined(values[0], 0), scale)

        def show(step: int) -> None:
            _follow(scale, name, joined(values[step], 0))
            image.set_array(joined(values[step], 0).T)

        return show
    lines = ax.plot(*grid.axes, values[0].T)
    ax.update_datalim([(grid.low[0], end(values)) for end in (np.nanmin, np.nanmax)])
    ax.set(xlabel=axis_label(grid), ylabel=title)
    if grid.layers:
        ax.legend(lines, layer_labels(grid), fontsize=8, loc="upper right")
    return lambda step: [line.set_ydata(y) for line, y in zip(lines, values[step], strict=True)]


def _as_bars(ax: Any, results: Results, game: int, name: str, values: np.ndarray) -> Frame:
    places = np.arange(len(results.states))
    bars = ax.bar(places, values[0], color=COLOURS if len(places) <= len(COLOURS) else COLOURS[0])
    low, high = min(0, values.min()), max(0, values.max())
    ax.set(ylim=(1.05 * low, 1.05 * high + 1e-12), xlabel="state", ylabel=LABELS[name])
    marks = places[:: -(-len(places) // len(COLOURS))]
    ax.set_xticks(marks, [literal(results.states[x], 10) for x in marks])
    return lambda step: [bar.set_height(y) for bar, y in zip(bars, values[step], strict=True)]
