"""A game on its graph: the mass at the nodes, and its traffic along the edges."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from mfgflow.analysis.canvas import LABELS, MAPS, colour_bar, colour_norm, literal
from mfgflow.analysis.layout import positions
from mfgflow.analysis.node_names import place_names
from mfgflow.analysis.series import behind, label, series
from mfgflow.analysis.snapshots import chosen_steps, own_scale, panel_size, panels, time_label
from mfgflow.errors import InputError, abridge, warn
from mfgflow.results import Results

_LABELS = LABELS | {
    "error": "error in u",
    "equilibrium": "equilibrium's mass",
    "rates": "rate out of the nearer node",
}
_MASSES = ("mu", "equilibrium")
_NAMED_NODES, _NAMED_FULLEST = 30, 3
"""A map of up to so many nodes names them all. A larger one names a few of the fullest."""
_NAMES_APART = 18.0
"""The least distance between those few, in points."""
_FAR = 8
"""A node is too far out to be drawn in its place if it is so many times further from the middle
than nine tenths of the nodes are."""
_MARGIN = 0.07
"""The room for names around a map, as a share of its longer side."""
_FULLEST = 45
"""The fullest node covers at least so many square points."""
_TRAFFIC = "#1f78b4"
_FAINTEST = 0.01
"""Traffic below this share of the heaviest is not drawn."""
_ARROWS_APART = 9.0
"""Of the arrows within a square of this side, in points, only the first is drawn."""
_HEAD = np.array([[0.5, 0], [-0.5, 0.45], [-0.5, -0.45], [0.5, 0]])


class Map:
    """The nodes and the edges of some results, for a row of so many panels. Each of these is to
    have the `size` (width, height) in inches."""

    def __init__(self, results: Results, columns: int) -> None:
        if not results.jumps:
            raise InputError("These results name no jumps. Give the operator its game.")
        index = {state: x for x, state in enumerate(results.states)}
        self.states = results.states
        self.ends = np.array([[index[state] for state in jump] for jump in results.jumps])
        if results.positions is None:
            places = positions(len(index), self.ends.T)
        else:
            places = np.array([results.positions[state] for state in results.states])
            places = _without_outliers(places, results.states)
        # From here on, the unit is the usual distance from a node to its nearest one.
        gaps = KDTree(places).query(places, 2)[0][:, 1]
        self.places = places / (np.median(gaps[gaps > 0]) if gaps.any() else 1)
        for x in np.flatnonzero(gaps == 0):  # Nodes in one place would hide each other.
            self.places[x] += 0.25 * np.array([np.cos(2.4 * x), np.sin(2.4 * x)])
        margin = max(0.7, _MARGIN * np.ptp(self.places, axis=0).max())
        self.limits = np.stack([self.places.min(0) - margin, self.places.max(0) + margin])
        span = self.limits[1] - self.limits[0]
        self.size = panel_size(columns, span[1] / span[0])
        self.spacing = 72 * min(self.size / span)
        """The points to a unit."""
        self.diameter = float(np.clip(0.45 * self.spacing, 2.2, 5 + 3 * self.size[0]))
        numbers = {(x, y): jump for jump, (x, y) in enumerate(self.ends.tolist())}
        self.reverse = np.array([numbers.get((y, x), -1) for x, y in self.ends.tolist()])
        """The number of the jump back, or -1."""

    def draw(self, ax: Any, field: str, values: np.ndarray, scale: ScalarMappable) -> None:
        """A mass also sets the area of its node. A jump is the half of its edge that leaves its
        state."""
        style: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm, "zorder": 3}
        lines, thin = self.places[self.ends], np.clip(self.diameter / 10, 0.4, 1)
        ax.add_collection(LineCollection(list(lines), colors="0.72", lw=thin, zorder=0))
        if field in ("control", "rates"):
            halves = np.stack([lines[:, 0], lines.mean(1)], 1)
            ax.add_collection(LineCollection(list(halves), array=values, lw=3 * thin, **style))
        else:
            areas = self._areas(field, values, scale)
            ax.scatter(*self.places.T, areas, values, ec="0.3", lw=thin / 3, **style)
            if field not in _MASSES:
                self._arrows(ax, lines[self.reverse < 0], 4 * thin, "0.6")
        ax.set(xlim=self.limits[:, 0], ylim=self.limits[:, 1], aspect="equal")
        ax.axis("off")

    def net(self, traffic: np.ndarray) -> np.ndarray:
        """What each jump (..., jumps) carries beyond the jump back, and zero if that is less."""
        return (traffic - np.where(self.reverse < 0, 0, traffic[..., self.reverse])).clip(0)

    def draw_traffic(self, ax: Any, shares: np.ndarray) -> None:
        """The width of each edge goes with the root of its share of the heaviest traffic."""
        shown = np.argsort(-shares)[: (shares > _FAINTEST).sum()]  # The heaviest come first.
        lines = self.places[self.ends[shown]]
        widths = shares[shown].clip(max=1) ** 0.5 * self._widest
        ax.add_collection(LineCollection(list(lines), colors=_TRAFFIC, lw=widths, zorder=1))
        self._arrows(ax, lines, 2 * widths + 3.5, _TRAFFIC)

    def traffic_key(self, figure: Figure, heaviest: float) -> None:
        amounts = float(f"{heaviest:.1g}") * np.array([1, 0.1])
        keys = [
            Line2D([], [], color=_TRAFFIC, lw=(x / heaviest) ** 0.5 * self._widest) for x in amounts
        ]
        labels = [f"net flow of {amounts[0]:g} per unit of time", f"{amounts[1]:g}"]
        figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)

    def name_all(self, ax: Any, field: str, values: np.ndarray, scale: ScalarMappable) -> None:
        if len(self.states) <= _NAMED_NODES:
            self._name(ax, range(len(self.states)), self._areas(field, values, scale))

    def name_fullest(self, ax: Any, mu: np.ndarray, scale: ScalarMappable) -> None:
        """The fullest nodes of a large map, if they hold over three times the mean mass, and lie
        far enough apart for their names."""
        if len(self.states) <= _NAMED_NODES:
            return
        named: list[int] = []
        for x in np.argsort(-mu)[:_NAMED_FULLEST]:
            gaps = self.spacing * np.linalg.norm(self.places[named] - self.places[x], axis=1)
            if mu[x] > 3 * mu.mean() and (gaps > _NAMES_APART).all():
                named.append(x)
        self._name(ax, named, self._areas("mu", mu, scale))

    def _name(self, ax: Any, nodes: Iterable[int], areas: np.ndarray) -> None:
        """The names stand in the map's own coordinates, so each stays nearest to its node when the
        figure is resized."""
        font, radii = 7 if self.size[0] < 2.2 else 9, np.sqrt(areas) / 2
        names = {x: literal(self.states[x], 14) for x in nodes}
        sizes = {x: font * np.array([0.64 * len(name) + 0.2, 1]) for x, name in names.items()}
        places, limits = self.spacing * self.places, self.spacing * self.limits
        halo = [withStroke(linewidth=1.5, foreground="white")]
        style = {"fontsize": font, "ha": "center", "va": "center_baseline", "path_effects": halo}
        box = {"boxstyle": "square,pad=0.05", "fc": "none", "lw": 0}  # A line ends at this box.
        for x, centre, needs_line in place_names(places, radii, places[self.ends], sizes, limits):
            line = {"arrowstyle": "-", "lw": 0.6, "shrinkA": 0, "shrinkB": radii[x]}
            ends = self.places[x], centre / self.spacing
            joined = line if needs_line else None
            ax.annotate(names[x], *ends, arrowprops=joined, bbox=box, zorder=4, **style)

    def _areas(self, field: str, values: np.ndarray, scale: ScalarMappable) -> np.ndarray:
        """Those of the nodes, in square points."""
        if field not in _MASSES:
            return np.full(len(values), self.diameter**2)
        shares = np.asarray(scale.norm(values)).clip(0, 1)
        fullest = max(1.6 * self.diameter**2, min(_FULLEST, 2 * self.spacing**2))
        return 0.12 * self.diameter**2 + shares * fullest

    @property
    def _widest(self) -> float:
        return max(min(3.0, 0.4 * self.spacing), 0.4 * self.diameter)

    def _arrows(self, ax: Any, lines: np.ndarray, sizes: Any, colour: str) -> None:
        """Heads in the middle of the lines, of a size in points. Where lines lie too close for a
        head each, the first ones get them, and they are drawn above the nodes."""
        cells = np.floor(lines.mean(1) * self.spacing / _ARROWS_APART)
        kept = np.unique(cells, axis=0, return_index=True)[1]
        lines, sizes = lines[kept], np.broadcast_to(sizes, len(lines))[kept]
        ways = lines[:, 1] - lines[:, 0]
        heads = [_HEAD @ np.array([[x, y], [-y, x]]) / (np.hypot(x, y) or 1) for x, y in ways]
        is_dense = self.spacing < _ARROWS_APART
        style = {"ec": "white", "lw": 0.4, "zorder": 3.5} if is_dense else {"lw": 0, "zorder": 2}
        drawn = ax.scatter(*lines.mean(1).T, np.square(sizes), colour, **style)
        drawn.set_paths([Path(head) for head in heads])


def _without_outliers(places: np.ndarray, states: list[str]) -> np.ndarray:
    """A node far out, as at a missing (0, 0), would shrink the others to a speck."""
    middle = np.median(places, axis=0)
    distances = np.linalg.norm(places - middle, axis=1)
    usual = np.quantile(distances, 0.9, method="lower")
    far = distances > _FAR * usual
    if len(places) < 5 or not usual or not far.any():
        return places
    names = abridge(states[x] for x in np.flatnonzero(far))
    warn(f"The map shows {names} at its rim, though far beyond it. Check those coordinates.")
    moved = places.copy()
    shrink = 1.3 * distances[~far].max() / distances[far, None]
    moved[far] = middle + shrink * (places[far] - middle)
    return moved


def scale_of(field: str, values: np.ndarray, inner: Any) -> tuple[ScalarMappable, str]:
    """That of a field's values (times, ...), and at which end some values lie beyond it. A mass
    that starts or ends in one place would leave all other times pale, so the `inner`
    times, which index the values, have the most say."""
    most = np.inf
    if field in _MASSES and values[inner].size:
        most = min(np.nanmax(values), 1.5 * np.nanmax(values[inner]))
    beyond = "max" if np.nanmax(values) > most else "neither"
    return ScalarMappable(colour_norm(field, values.clip(max=most)), MAPS[field]), beyond


def traffic_of(results: Results, game: int) -> np.ndarray | None:
    """(times, jumps), at the times of `series`, if the results tell it."""
    fields = series(results, game)[1]
    if "rates" in fields and "mu" in fields:
        index = {state: x for x, state in enumerate(results.states)}
        return fields["rates"] * fields["mu"][:, [index[source] for source, _ in results.jumps]]
    if game or results.traffic is None or "mu" not in fields:
        return None
    _, in_order = np.unique(results.t.detach().cpu().numpy(), return_index=True)
    return results.traffic.cpu().numpy()[in_order]


def note_missing_arrows(figure: Figure) -> None:
    """Without this note, a map that lacks the traffic would look as if nobody moved. It joins the
    key of the arrows if another game of the figure has some."""
    note = "For the missing arrows of the flow, ask for the rates."
    if figure.legends:
        figure.legends[0].set_title(note)
    else:
        figure.supxlabel(note, fontsize=9)


def plot_on_graph(results: Results, true: Results | None, games: int, at: Any) -> Figure:
    rows = []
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
    steps, traffic = chosen_steps(t, at), [traffic_of(results, game) for game in range(games)]
    drawing = Map(results, len(steps))
    flows = {game: drawing.net(x[steps]) for game, x in enumerate(traffic) if x is not None}
    # The first time has no say in the scale if there are others, since all may leave one node then.
    later = (t[steps] > t[0]) | (len(steps) == 1)
    heaviest = max((x[later].max() for x in flows.values()), default=0)
    figure, axes = panels(len(rows), len(steps), drawing.size, 0.3 + 0.25 * (len(steps) > 1))
    for row, (game, field, values) in zip(axes, rows, strict=True):
        scale, beyond = scale_of(field, values[steps], (t[steps] > t[0]) & (t[steps] < t[-1]))
        is_shared = field != "u" or len(steps) == 1
        for column, (ax, step) in enumerate(zip(row, steps, strict=True)):
            scale = scale if is_shared else own_scale(ax, values[step], _LABELS[field])
            drawing.draw(ax, field, values[step], scale)
            if ax is axes[0, 0]:
                drawing.name_all(ax, field, values[step], scale)
            if field == "mu":
                drawing.name_fullest(ax, values[step], scale)
            if field == "mu" and game in flows and heaviest > 1e-9:
                drawing.draw_traffic(ax, flows[game][column] / heaviest)
            notes = label(results, game) * (games > 1), time_label(t[step]) * (not results.steady)
            ax.set_title(", ".join(filter(None, notes)), fontsize=10)
        if is_shared:
            colour_bar(scale, _LABELS[field], row, extend=beyond, shrink=0.85)
    if heaviest > 1e-9:
        drawing.traffic_key(figure, heaviest)
    if results.mu is not None and len(flows) < games:
        note_missing_arrows(figure)
    return figure
