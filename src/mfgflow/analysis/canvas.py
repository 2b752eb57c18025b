"""What all figures share: a grid of axes, literal text, and saving."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure

from mfgflow.errors import InputError
from mfgflow.formats.whole import replacing, require_writable

COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9")
"""Of the states. Grey is left out, since it stands for the true solution."""
LABELS = {
    "u": "value u",
    "mu": "mass μ",
    "control": "control",
    "rates": "jump rate",
    "q": "aggregate q",
}
_MASSES = ListedColormap(colormaps["magma_r"](np.linspace(0.06, 0.95, 256)))
MAPS: dict[str, Any] = {
    "u": "viridis",
    "mu": _MASSES,
    "control": "plasma",
    "rates": "plasma",
    "error": "RdBu_r",
    "equilibrium": _MASSES,
}


def canvas(rows: int, columns: int, width: float = 2.9, height: float = 2.4) -> tuple[Figure, Any]:
    """A figure that needs no display, and its (rows, columns) array of axes."""
    figure = Figure(figsize=(width * columns + 1, height * rows + 0.4), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
    return figure, axes


def curve_width(columns: int) -> float:
    """The width of a panel at which a row of up to three fits the width of a page."""
    return min(2.9, max(6.6 / columns, 2.0))


def legend_above(ax: Any) -> None:
    """A legend between the axes and their title, where it covers no curve."""
    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    room = 72 * (ax.figure.get_figwidth() / ax.get_gridspec().ncols - 0.4)  # in points
    widths = [4.6 * len(label) + 21 for label in labels]

    def fits(rows: int) -> bool:
        return sum(max(widths[x : x + rows]) for x in range(0, len(widths), rows)) <= room

    rows = next(filter(fits, range(1, len(labels))), len(labels))
    spacing = {"handlelength": 1.2, "handletextpad": 0.4, "columnspacing": 0.8, "labelspacing": 0.2}
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    ax.legend(ncols=-(-len(labels) // rows), fontsize=9, frameon=False, **spacing, **place)
    ax.set_title(ax.get_title(), pad=11 * rows + 9, fontsize=10)


def colour_norm(field: str, values: np.ndarray) -> Normalize:
    """Masses go by their root where one full state would leave all the others pale."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if field == "error":
        return CenteredNorm(halfrange=max(-low, high, 1e-16))
    if field in ("mu", "equilibrium"):
        return PowerNorm(0.5, 0, high) if high > 5 * np.nanmean(values) else Normalize(0, high)
    return Normalize(low, high) if high > low + 1e-9 else Normalize(low - 0.5, low + 0.5)


def colour_bar(scale: ScalarMappable, label: str, beside: Any, **options: Any) -> None:
    """One for some axes. It says so if its scale is bent."""
    label += "\n(square-root scale)" * isinstance(scale.norm, PowerNorm)
    options = options if "cax" in options else {"ax": beside, "pad": 0.02, **options}
    np.ravel(beside)[0].figure.colorbar(scale, label=label, **options)


def literal(name: object, longest: int = 40) -> str:
    """A user's name as it is to be drawn: on one line, and never as TeX."""
    text = " ".join(str(name).split())
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text  # a legend hides labels that start so


def check_figure(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".gif"):
        raise InputError(f"The figure {path} must end in .png, .pdf, .svg or .gif.")
    require_writable(path)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
