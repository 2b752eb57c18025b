"""A game with a continuous state, in its own coordinates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from mfgflow.analysis.canvas import (
    COLOURS,
    LABELS,
    MAPS,
    canvas,
    colour_bar,
    colour_norm,
    legend_above,
    literal,
)
from mfgflow.analysis.series import (
    behind,
    label,
    name_behind,
    series,
    style_behind,
    tell_plan_from_equilibrium,
)
from mfgflow.analysis.snapshots import chosen_steps, own_scale, panel_size, panels, time_label
from mfgflow.games.grid import Grid
from mfgflow.results import Results

_LABELS = LABELS | {
    "mu": "density m",
    "error": "error in u",
    "equilibrium": "equilibrium's density",
}
_OBSTACLE = "0.6"


def fields_on_grid(results: Results, game: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times, and the density and u as (times, layers, *shape)."""
    (t, fields), grid = series(results, game), results.grid
    assert grid is not None
    shown = {"mu": fields["mu"] / np.prod(grid.spacing)} if "mu" in fields else {}
    return t, {name: grid.unfolded(x) for name, x in (shown | {"u": fields["u"]}).items()}


def plot_on_grid(results: Results, true: Results | None, games: int, at: Any) -> Figure:
    assert results.grid is not None
    if len(results.grid.shape) == 2:
        return _plot_rooms(results, true, games, at)
    if results.steady:
        figure = _plot_steady_lines(results, true, games)
    else:
        figure = _plot_lines(results, true, games, at)
    tell_plan_from_equilibrium(figure, results, true)
    return figure


def axis_label(grid: Grid, axis: int = 0) -> str:
    return literal(grid.axis_names[axis])


def layer_labels(grid: Grid) -> list[str]:
    prefix = f"{grid.layer_name}: " if grid.layer_name else ""
    return [literal(prefix + layer) for layer in grid.layers]


def draw_room(ax: Any, grid: Grid, values: np.ndarray, scale: ScalarMappable) -> Any:
    """Values of one layer, with the first axis to the right. Obstacles are grey."""
    ax.grid(False)
    ax.set(facecolor=_OBSTACLE, aspect="equal", xlabel=axis_label(grid), ylabel=axis_label(grid, 1))
    style = {"cmap": scale.cmap, "norm": scale.norm, "shading": "nearest", "rasterized": True}
    return ax.pcolormesh(*grid.axes, values.T, **style)


def _plot_rooms(results: Results, true: Results | None, games: int, at: Any) -> Figure:
    grid, rows = results.grid, []
    assert grid is not None
    for game in range(games):
        t, fields = fields_on_grid(results, game)
        if true is not None:
            fields = behind(results, true, fields, fields_on_grid(true, game)[1])
        # A plan and its equilibrium share one scale.
        crowds = [fields[name] for name in ("mu", "equilibrium") if name in fields]
        scaled = {
            name: np.concatenate(crowds, 1) if name in ("mu", "equilibrium") else x
            for name, x in fields.items()
        }
        layers = list(enumerate(layer_labels(grid) or [""]))
        rows += [
            (game, name, scaled[name], x[:, i], layer)
            for name, x in fields.items()
            for i, layer in layers
        ]
    steps, sides = chosen_steps(t, at), np.multiply(grid.shape, grid.spacing)
    size = panel_size(len(steps), sides[1] / sides[0])
    figure, axes = panels(len(rows), len(steps), size, 0.5 + 0.2 * (len(steps) > 1))
    for row, (game, name, whole, values, layer) in zip(axes, rows, strict=True):
        # Players who gather in an exit would leave the rest of the room pale.
        is_density, shown = name in ("mu", "equilibrium"), whole[steps]
        most = max(np.nanmax(whole[0]), np.nanquantile(shown, 0.99)) if is_density else np.inf
        scale = ScalarMappable(colour_norm(name, shown.clip(max=most)), MAPS[name])
        is_shared = name != "u" or len(steps) == 1
        for ax, step in zip(row, steps, strict=True):
            scale = scale if is_shared else own_scale(ax, whole[step], _LABELS[name])
            draw_room(ax, grid, values[step], scale)
            time = time_label(t[step]) * (not results.steady)
            notes = label(results, game) * (games > 1), layer, time
            ax.set_title(", ".join(filter(None, notes)), fontsize=10)
            if ax is not row[0]:
                ax.set(ylabel="", yticklabels=[])
        if is_shared:
            extend = "max" if np.nanmax(shown) > most else "neither"
            colour_bar(scale, _LABELS[name], row, extend=extend, shrink=0.85)
    return figure


def _plot_lines(results: Results, true: Results | None, games: int, at: Any) -> Figure:
    """For each field a map over x and t, and under it the profiles at a few times."""
    grid = results.grid
    assert grid is not None
    (x,), layers = grid.axes, layer_labels(grid) or [""]
    columns = len(fields_on_grid(results, 0)[1]) * len(layers)
    figure, axes = canvas(2 * games, columns, width=3.2 if columns < 3 else 2.7, height=2.6)
    for game, (maps, profiles) in enumerate(axes.reshape(games, 2, -1)):
        t, fields = fields_on_grid(results, game)
        other, steps = {} if true is None else fields_on_grid(true, game)[1], chosen_steps(t, at)
        colours = colormaps["plasma"](np.linspace(0, 0.8, len(steps)))
        shown = [(name, layer) for name in fields for layer in range(len(layers))]
        for above, below, (name, layer) in zip(maps, profiles, shown, strict=True):
            style = {
                "norm": colour_norm(name, fields[name]),
                "cmap": MAPS[name],
                "rasterized": True,
            }
            image = above.pcolormesh(x, t, fields[name][:, layer], shading="nearest", **style)
            title = ", ".join(filter(None, (label(results, game) * (games > 1), layers[layer])))
            above.set(xlabel=axis_label(grid), ylabel="time t", title=title, facecolor=_OBSTACLE)
            above.grid(False)
            colour_bar(image, _LABELS[name], above)
            for step, colour in zip(steps, colours, strict=True):
                below.plot(x, fields[name][step, layer], color=colour, label=time_label(t[step]))
                if true is not None and name in other:
                    below.plot(
                        x,
                        other[name][step, layer],
                        **style_behind(results, true, colour, step == steps[-1]),
                    )
            below.set(xlabel=axis_label(grid), ylabel=_LABELS[name])
            legend_above(below)
    return figure


def _plot_steady_lines(results: Results, true: Results | None, games: int) -> Figure:
    grid = results.grid
    assert grid is not None
    figure, axes = canvas(games, 2)
    for game, row in enumerate(axes):
        other = {} if true is None else fields_on_grid(true, game)[1]
        for ax, (name, values) in zip(row, fields_on_grid(results, game)[1].items(), strict=True):
            for layer, title in enumerate(layer_labels(grid) or [results.source]):
                colour = COLOURS[layer % len(COLOURS)]
                ax.plot(*grid.axes, values[0, layer], color=colour, label=title)
                if true is not None:
                    ax.plot(
                        *grid.axes,
                        other[name][0, layer],
                        **style_behind(results, true, colour, not layer),
                    )
            ax.set(
                xlabel=axis_label(grid),
                ylabel=_LABELS[name],
                title=label(results, game) * (games > 1),
            )
            if grid.layers or (true is not None and name_behind(results, true) == "true"):
                legend_above(ax)
    return figure
