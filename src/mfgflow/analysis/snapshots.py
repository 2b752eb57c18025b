"""Figures that show a game in space at a few times: the times, and the layout of the panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfgflow.analysis.canvas import MAPS, colour_norm
from mfgflow.errors import InputError, require_number

_SHARES = (0, 0.1, 0.35, 1)
"""The default times, as shares of the horizon. A population spreads fastest at first."""
_MOST_TIMES = 12
_NEAR = 0.01
"""A time of the results stands for one that was asked for if it is within this share of their
span. With the default of 101 times, there always is one."""
_WIDTH, _NARROWEST, _LARGEST = 6.6, 1.65, (5.4, 4.4)
"""In inches: what the panels of a row share, the least width of one, and its largest size."""


def checked_times(at: Any, first: float, last: float) -> list[float]:
    """The times of `at`, which is one number or several."""
    at = at.tolist() if hasattr(at, "tolist") else at
    times = list(at) if isinstance(at, Sequence) and not isinstance(at, str) else [at]
    if not 1 <= len(times) <= _MOST_TIMES:
        raise InputError(f"at needs 1 to {_MOST_TIMES} times, not {len(times)}.")
    slack = 1e-6 * last  # T itself, rounded to float32, is still T.
    for time in times:
        require_number("Each time in at", time)
        if not first - slack <= time <= last + slack:
            raise InputError(f"at must hold times from {first:g} to {last:g}, not {time:g}.")
    if len(set(times)) < len(times):
        raise InputError(f"at holds a time twice: {times}. Give each once.")
    return [min(max(float(time), first), last) for time in times]


def require_snapshots(is_in_space: bool, is_steady: bool) -> None:
    """Refuse `at` for a figure that has no times to choose."""
    if is_steady:
        raise InputError("at chooses times, and a steady state has none. Leave it out.")
    if not is_in_space:
        raise InputError(
            "at chooses the times of a game on its graph or grid, and this figure has curves over "
            "all times. Leave out at, or set view to graph."
        )


def chosen_steps(t: np.ndarray, at: Any = None) -> list[int]:
    """The indices of the times that are drawn, in the order of `at`."""
    if at is None:
        wanted = t[0] + np.array(_SHARES) * (t[-1] - t[0])
        is_many = len(t) > len(wanted)
        return [*(np.unique(abs(t[:, None] - wanted).argmin(0)) if is_many else range(len(t)))]
    steps: list[int] = []
    for time in checked_times(at, t[0], t[-1]):
        step = int(abs(t - time).argmin())
        if abs(t[step] - time) > _NEAR * (t[-1] - t[0]) or step in steps:
            raise InputError(
                f"The results have no time of their own for {time:g} in at; the nearest is "
                f"{t[step]:g}. Solve or predict with times that include those of at."
            )
        steps.append(step)
    return steps


def time_label(time: float) -> str:
    return f"t = {time:.4g}"


def panel_size(columns: int, aspect: float) -> tuple[float, float]:
    """The width and the height in inches, for their ratio height / width. The fewer times there
    are, the larger each is drawn."""
    aspect = min(max(aspect, 0.3), 1.6)
    width = min(max(_WIDTH / columns, _NARROWEST), _LARGEST[0], _LARGEST[1] / aspect)
    return width, width * aspect


def panels(rows: int, columns: int, size: tuple[float, float], margin: float) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, which have about this size. Each row has a further
    `margin` in inches for its titles and scales."""
    width, height = max(columns * size[0] + 1.4, 4.5), rows * (size[1] + margin) + 0.6
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def own_scale(ax: Any, values: np.ndarray, label: str) -> ScalarMappable:
    """A scale of u for one panel, with its colour bar below. Over time u changes far more than
    between the states, so a shared scale would leave each panel in one colour."""
    scale = ScalarMappable(colour_norm("u", values), MAPS["u"])
    bar = ax.figure.colorbar(scale, ax=ax, location="bottom", shrink=0.85, aspect=16, pad=0.03)
    low = np.nanmin(values)  # A constant u gets one mark, at its value.
    bar.set_ticks(MaxNLocator(3) if np.isclose(bar.norm.vmin, low) else [round(low, 8) + 0.0])
    bar.ax.tick_params(labelsize=9)
    bar.ax.ticklabel_format(useOffset=False)
    bar.set_label(label, labelpad=1)
    return scale
