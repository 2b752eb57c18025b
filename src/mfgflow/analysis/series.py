"""What a figure shows of one game: its arrays in the order of time, its curves, its heading."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mfgflow.analysis.canvas import COLOURS, LABELS, literal
from mfgflow.results import Results

_JUMP = 4.0
"""A change from one time to the next is a jump if it is so many times those beside it."""


def series(results: Results, game: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The distinct times, and (times, rows) for each of u, mu, the control, the rates and q."""
    t, steps = np.unique(results.t.detach().cpu().numpy(), return_index=True)
    present = (name for name in LABELS if getattr(results, name) is not None)
    return t, {name: getattr(results, name)[game].detach().cpu().numpy()[steps] for name in present}


def heading(results: Results, game: int | None = None) -> str:
    """Which game it is, and whether it is solved or learned."""
    steady = "steady state, " * results.steady
    if game is None:
        return f"{literal(results.title, 90)} ({steady}{results.source})" if results.source else ""
    named = f"; {label(results, game)}" * (len(results.u) > 1 or bool(results.names))
    return f"{literal(results.title, 90)}{named} ({steady}{results.source_of(game)})"


def label(results: Results, game: int) -> str:
    name = results.name(game)
    return literal(f"game {name}" if name.isdecimal() else name)


def names_of(results: Results, field: str, count: int) -> list[str]:
    if field == "control" and len(results.control_names) == count:
        return [literal(name) for name in results.control_names]
    if field in ("control", "q"):
        return [field if count == 1 else f"{field} {x + 1}" for x in range(count)]
    names = [f"{a} → {b}" for a, b in results.jumps] if field == "rates" else results.states
    return [literal(name) for name in names]


def that_matter(values: np.ndarray, by_peak: bool) -> list[int]:
    """Of (games, times, rows), those that are the largest at some time, or that change the most."""
    sizes = np.ptp(values, axis=1) + (values.max(1) if by_peak else 0)
    return sorted(np.argsort(-sizes.max(0), kind="stable")[: len(COLOURS)].tolist())


def draw_curves(
    ax: Any,
    results: Results,
    true: Results | None,
    game: int,
    field: str,
    rows: Sequence[int] | None = None,
) -> None:
    """Some rows of a field over time, by default all. Of too many, those that matter most."""
    t, fields = series(results, game)
    values, names = fields[field], names_of(results, field, fields[field].shape[1])
    rows = range(len(names)) if rows is None else rows
    shown = [rows[x] for x in that_matter(values[None][..., rows], field == "mu")]
    marks = {"marker": "o" if len(t) < 12 else "", "ms": 3}
    breaks = [x for x in results.breaks if t[0] < x < t[-1]] if game == 0 else []

    def curve(t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (t, y) if field in ("u", "mu") else with_upright_jumps(t, y, results.breaks)

    for colour, x in zip(COLOURS, shown, strict=False):
        ax.plot(*curve(t, values[:, x]), color=colour, lw=1.4, label=names[x], **marks)
    if breaks:
        style = {"colors": "0.4", "linestyles": ":", "lw": 0.9, "zorder": 1}
        ax.vlines(breaks, 0, 1, transform=ax.get_xaxis_transform(), label="break", **style)
    if true is not None and getattr(true, field) is not None:
        t, other = series(true, game)
        for colour, x in zip(COLOURS, shown, strict=False):
            ax.plot(
                *curve(t, other[field][:, x]), **style_behind(results, true, colour, x == shown[-1])
            )
    ax.set(xlabel="time t", ylabel=LABELS[field])


def with_upright_jumps(
    t: np.ndarray, y: np.ndarray, breaks: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """A curve with two more points at each of its jumps: at the break between its two times if
    there is one, and else midway."""
    steps = np.abs(np.diff(y))
    around = np.pad(steps, 1)
    is_jump = (steps > _JUMP * np.maximum(around[:-2], around[2:])) & (steps > 0.02 * np.ptp(y))
    before = np.flatnonzero(is_jump) if len(t) > 3 else np.zeros(0, int)
    times = [
        next((x for x in breaks if t[k] <= x <= t[k + 1]), (t[k] + t[k + 1]) / 2) for k in before
    ]
    places, ends = np.repeat(before + 1, 2), np.stack([y[before], y[before + 1]], 1).ravel()
    return np.insert(t, places, np.repeat(times, 2)), np.insert(y, places, ends)


def name_behind(results: Results, true: Results) -> str:
    """What the second results of a figure stand for."""
    return "equilibrium" if (results.source, true.source) == ("planned", "solved") else "true"


def style_behind(results: Results, true: Results, colour: Any, is_named: bool) -> dict[str, Any]:
    """The truth lies in grey under its prediction. An equilibrium is far from the plan, and so
    needs the colour of its own state."""
    if name_behind(results, true) == "true":
        return {"color": "0.75", "lw": 4, "zorder": 1, "label": "true" if is_named else None}
    return {"color": colour, "lw": 1.4, "ls": "--", "zorder": 1}


def tell_plan_from_equilibrium(figure: Figure, results: Results, true: Results | None) -> None:
    """One legend for the two styles of line, since the panels' legends explain the colours."""
    if true is not None and name_behind(results, true) == "equilibrium":
        lines = [Line2D([], [], color="0.15", lw=1.4, ls=style) for style in ("-", "--")]
        labels = ["social optimum", "equilibrium"]
        figure.legend(lines, labels, loc="outside lower center", ncols=2, frameon=False)


def behind(
    results: Results, true: Results, fields: dict[str, np.ndarray], other: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The fields, with what images show of the second results: their mass, or the error in u."""
    if name_behind(results, true) == "true":
        return fields | {"error": fields["u"] - other["u"]}
    return {"mu": fields["mu"], "equilibrium": other["mu"]} | fields
