"""A game on its graph: the crowd at the nodes, and its traffic along the edges."""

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

from mfgflow.analysis.canvas import LABELS, MAPS, canvas, colour_bar, colour_norm, literal
from mfgflow.analysis.layout import positions
from mfgflow.analysis.series import behind, chosen_steps, heading, label, series
from mfgflow.errors import InputError, abridge, warn
from mfgflow.results import Results

_LABELS = LABELS | {
    "error": "error in u",
    "equilibrium": "equilibrium's mass",
    "rates": "rate out of the nearer node",
}
_MASSES = ("mu", "equilibrium")
_NAMED_NODES, _NAMED_CROWDS = 30, 3
"""A map of up to so many nodes names them all. A larger one names a few of the most crowded."""
_FAR = 8
"""A node is too far out to be drawn in its place if it is so many times further from the middle
than nine tenths of the nodes are."""
_PANEL = 1.9
"""The side of a square map, in inches."""
_FULLEST = 45
"""The fullest node covers at least so many square points."""
_TRAFFIC = "#1f78b4"
_FAINTEST = 0.01
"""Traffic below this share of the heaviest is not drawn."""
_HEAD = np.array([[0.5, 0], [-0.5, 0.45], [-0.5, -0.45], [0.5, 0]])


class Map:
    """The nodes and the edges of some results, for axes of the `size` (width, height) in inches."""

    def __init__(self, results: Results, side: float = _PANEL) -> None:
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
        span = np.ptp(self.places, axis=0) + 1.4
        shape = np.clip(span[1] / span[0], 0.4, 1.6)
        self.size = side, side * shape
        spacing = 72 * min(self.size / span)  # in points
        self.diameter = float(np.clip(0.55 * spacing, 2.2, 13))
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
            areas = np.full(len(values), self.diameter**2)
            if field in _MASSES:
                shares = np.asarray(scale.norm(values)).clip(0, 1)
                areas = 0.12 * areas + shares * max(1.6 * self.diameter**2, _FULLEST)
            ax.scatter(*self.places.T, areas, values, ec="0.3", lw=thin / 3, **style)
            if field not in _MASSES:
                self._arrows(ax, lines[self.reverse < 0], 4 * thin, "0.6")
        ax.update_datalim([self.places.min(0) - 0.7, self.places.max(0) + 0.7])
        ax.set_aspect("equal")
        ax.margins(0.03)
        ax.autoscale_view()
        ax.axis("off")

    def net(self, traffic: np.ndarray) -> np.ndarray:
        """What each jump (..., jumps) carries beyond the jump back, and zero if that is less."""
        return (traffic - np.where(self.reverse < 0, 0, traffic[..., self.reverse])).clip(0)

    def draw_traffic(self, ax: Any, shares: np.ndarray) -> None:
        """The width of each edge goes with the root of its share of the heaviest traffic."""
        shown = shares > _FAINTEST
        lines = self.places[self.ends[shown]]
        widths = shares[shown].clip(max=1) ** 0.5 * self._widest
        ax.add_collection(LineCollection(list(lines), colors=_TRAFFIC, lw=widths, zorder=1))
        if self.diameter > 4:
            self._arrows(ax, lines, 2.2 * widths + 1.5, _TRAFFIC)

    def traffic_key(self, figure: Figure, heaviest: float) -> None:
        amounts = float(f"{heaviest:.1g}") * np.array([1, 0.1])
        keys = [
            Line2D([], [], color=_TRAFFIC, lw=(x / heaviest) ** 0.5 * self._widest) for x in amounts
        ]
        labels = [f"net flow of {amounts[0]:g} a unit of time", f"{amounts[1]:g}"]
        figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)

    def name_all(self, ax: Any) -> None:
        if len(self.states) <= _NAMED_NODES:
            self._name(ax, range(len(self.states)), self.diameter)

    def name_crowded(self, ax: Any, mu: np.ndarray) -> None:
        """The fullest nodes of a large map, if they hold over three times the mean mass, and lie
        far enough apart for their names."""
        if len(self.states) <= _NAMED_NODES:
            return
        named: list[int] = []
        room = 0.2 * np.ptp(self.places, axis=0).max()
        for x in np.argsort(-mu)[:_NAMED_CROWDS]:
            gaps = np.linalg.norm(self.places[named] - self.places[x], axis=1)
            if mu[x] > 3 * mu.mean() and (gaps > room).all():
                named.append(x)
        self._name(ax, named, max(self.diameter, _FULLEST**0.5))

    def _name(self, ax: Any, nodes: Iterable[int], diameter: float) -> None:
        """Each name stands beside its node, in the widest gap between the node's edges."""
        halo = [withStroke(linewidth=1.5, foreground="white")]
        offset = 0.65 * diameter + 1
        for x in nodes:
            others = self.ends[(self.ends == x).any(1)].sum(1) - x
            angles = np.sort(np.arctan2(*(self.places[others] - self.places[x]).T[::-1]))
            gaps = np.diff(angles, append=angles[:1] + 2 * np.pi)
            angle = (angles + gaps / 2)[gaps.argmax()] if len(angles) else np.pi / 2
            way = np.array([np.cos(angle), np.sin(angle)])
            right, up = np.round(1.3 * way).clip(-1, 1).astype(int) + 1
            sides = {
                "ha": ("right", "center", "left")[right],
                "va": ("top", "center", "bottom")[up],
            }
            shift = {"xytext": way * offset, "textcoords": "offset points"}
            ax.annotate(
                literal(self.states[x], 14),
                self.places[x],
                fontsize=7,
                path_effects=halo,
                zorder=4,
                **sides,
                **shift,
            )

    @property
    def _widest(self) -> float:
        return max(3.0, 0.4 * self.diameter)

    def _arrows(self, ax: Any, lines: np.ndarray, sizes: Any, colour: str) -> None:
        """A head in the middle of each line, of a size in points."""
        ways = lines[:, 1] - lines[:, 0]
        heads = [_HEAD @ np.array([[x, y], [-y, x]]) / (np.hypot(x, y) or 1) for x, y in ways]
        drawn = ax.scatter(*lines.mean(1).T, np.square(sizes), colour, lw=0, zorder=2)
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


def scale_of(field: str, values: np.ndarray) -> tuple[ScalarMappable, str]:
    """That of a field's values (times, ...), and at which end some values lie beyond it. A crowd
    that starts or ends in one place would leave all other times pale, so those have little say."""
    most = np.inf
    if field in _MASSES and len(values) > 2:
        most = min(np.nanmax(values), 1.5 * np.nanmax(values[1:-1]))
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


def plot_on_graph(results: Results, true: Results | None, games: int) -> Figure:
    drawing, rows = Map(results, _PANEL * (1.6 if results.steady else 1)), []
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
    steps, traffic = chosen_steps(t), [traffic_of(results, game) for game in range(games)]
    flows = {game: drawing.net(x[steps]) for game, x in enumerate(traffic) if x is not None}
    heaviest = max((x[len(x) > 1 :].max() for x in flows.values()), default=0)
    figure, axes = canvas(len(rows), len(steps), drawing.size[0], max(drawing.size[1] + 0.3, 1.4))
    for row, (game, field, values) in zip(axes, rows, strict=True):
        scale, beyond = scale_of(field, values[steps])
        for column, (ax, step) in enumerate(zip(row, steps, strict=True)):
            drawing.draw(ax, field, values[step], scale)
            if field == "mu":
                drawing.name_crowded(ax, values[step])
            if field == "mu" and game in flows and heaviest > 1e-9:
                drawing.draw_traffic(ax, flows[game][column] / heaviest)
            notes = label(results, game) * (games > 1), f"t = {t[step]:.3g}" * (not results.steady)
            ax.set_title(", ".join(filter(None, notes)), fontsize=10)
        colour_bar(scale, _LABELS[field], row, extend=beyond, shrink=0.85)
    if heaviest > 1e-9:
        drawing.traffic_key(figure, heaviest)
    drawing.name_all(axes[0, 0])
    figure.suptitle(heading(results, 0 if games == 1 else None), wrap=True)
    return figure
