"""A game with a continuous state, in its own coordinates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from mfgflow.analysis.canvas import COLOURS, LABELS, MAPS, canvas, colour_bar, colour_norm, literal
from mfgflow.analysis.series import behind, chosen_steps, heading, label, series, style_behind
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


def plot_on_grid(results: Results, true: Results | None, games: int) -> Figure:
    assert results.grid is not None
    if len(results.grid.shape) == 2:
        figure = _plot_rooms(results, true, games)
    else:
        figure = (_plot_steady_lines if results.steady else _plot_lines)(results, true, games)
    figure.suptitle(heading(results, 0 if games == 1 else None))
    return figure


def draw_room(ax: Any, grid: Grid, values: np.ndarray, scale: ScalarMappable) -> Any:
    """Values of one layer, with the first axis to the right. Obstacles are grey."""
    ax.grid(False)
    ax.set(facecolor=_OBSTACLE, aspect="equal", xlabel="x", ylabel="y")
    style = {"cmap": scale.cmap, "norm": scale.norm, "shading": "nearest", "rasterized": True}
    return ax.pcolormesh(*grid.axes, values.T, **style)


def _plot_rooms(results: Results, true: Results | None, games: int) -> Figure:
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
        layers = list(enumerate(grid.layers or [""]))
        rows += [
            (game, name, scaled[name], x[:, i], layer)
            for name, x in fields.items()
            for i, layer in layers
        ]
    steps = chosen_steps(t)
    shape = (1, len(rows)) if results.steady else (len(rows), len(steps))
    figure, axes = canvas(
        *shape, width=3.0 if results.steady else 1.8, height=2.4 if results.steady else 2.0
    )
    for row, (game, name, whole, values, layer) in zip(
        axes.reshape(len(rows), -1), rows, strict=True
    ):
        # A crowd that gathers in an exit would leave the rest of the room pale.
        is_density, shown = name in ("mu", "equilibrium"), whole[steps]
        most = max(np.nanmax(shown[0]), np.nanquantile(shown, 0.99)) if is_density else np.inf
        scale = ScalarMappable(colour_norm(name, shown.clip(max=most)), MAPS[name])
        for ax, step in zip(row, steps, strict=True):
            draw_room(ax, grid, values[step], scale)
            notes = (
                label(results, game) * (games > 1),
                literal(layer),
                f"t = {t[step]:.3g}" * (not results.steady),
            )
            ax.set_title(", ".join(filter(None, notes)), fontsize=10)
            ax.set_ylabel("y" if ax is row[0] else "")
        extend = "max" if np.nanmax(shown) > most else "neither"
        colour_bar(scale, _LABELS[name], row, extend=extend, shrink=0.85)
    return figure


def _plot_lines(results: Results, true: Results | None, games: int) -> Figure:
    """For each field a map over x and t, and under it the profiles at a few times."""
    grid = results.grid
    assert grid is not None
    (x,), layers = grid.axes, grid.layers or [""]
    columns = len(fields_on_grid(results, 0)[1]) * len(layers)
    figure, axes = canvas(2 * games, columns, width=3.8 if columns < 3 else 3.3, height=2.6)
    for game, (maps, profiles) in enumerate(axes.reshape(games, 2, -1)):
        t, fields = fields_on_grid(results, game)
        other, steps = {} if true is None else fields_on_grid(true, game)[1], chosen_steps(t)
        colours = colormaps["plasma"](np.linspace(0, 0.8, len(steps)))
        panels = [(name, layer) for name in fields for layer in range(len(layers))]
        for above, below, (name, layer) in zip(maps, profiles, panels, strict=True):
            style = {
                "norm": colour_norm(name, fields[name]),
                "cmap": MAPS[name],
                "rasterized": True,
            }
            image = above.pcolormesh(x, t, fields[name][:, layer], shading="nearest", **style)
            title = ", ".join(
                filter(None, (label(results, game) * (games > 1), literal(layers[layer])))
            )
            above.set(xlabel="x", ylabel="time t", title=title, facecolor=_OBSTACLE)
            above.grid(False)
            colour_bar(image, _LABELS[name], above)
            for step, colour in zip(steps, colours, strict=True):
                below.plot(x, fields[name][step, layer], color=colour, label=f"t = {t[step]:.3g}")
                if true is not None and name in other:
                    below.plot(
                        x,
                        other[name][step, layer],
                        **style_behind(results, true, colour, step == steps[-1]),
                    )
            below.set(xlabel="x", ylabel=_LABELS[name])
        profiles[0].legend(fontsize=8)
    return figure


def _plot_steady_lines(results: Results, true: Results | None, games: int) -> Figure:
    grid = results.grid
    assert grid is not None
    figure, axes = canvas(games, 2)
    for game, row in enumerate(axes):
        other = {} if true is None else fields_on_grid(true, game)[1]
        for ax, (name, values) in zip(row, fields_on_grid(results, game)[1].items(), strict=True):
            for layer, title in enumerate(grid.layers or [results.source]):
                colour = COLOURS[layer % len(COLOURS)]
                ax.plot(*grid.axes, values[0, layer], color=colour, label=literal(title))
                if true is not None:
                    ax.plot(
                        *grid.axes,
                        other[name][0, layer],
                        **style_behind(results, true, colour, not layer),
                    )
            ax.set(xlabel="x", ylabel=_LABELS[name], title=label(results, game) * (games > 1))
        if grid.layers or true is not None:
            row[0].legend(fontsize=8)
    return figure
