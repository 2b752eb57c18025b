"""A sweep's report: one Markdown page, its table as CSV, and its figures."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from mfgflow.analysis import sweep_figures
from mfgflow.analysis.canvas import save
from mfgflow.analysis.sweep import Setting, Sweep
from mfgflow.errors import InputError
from mfgflow.formats.tables import as_text, write_table
from mfgflow.formats.whole import require_writable, write_file
from mfgflow.verdict import COST, OPERATOR, SOLVER, games_to_pay, rounded

_SHOWN = (
    "test/rmse_u",
    "test/max_u",
    "test/rmse_mu",
    "test/exploitability",
    "baseline/affine_rmse_u",
    "network/weight_norm",
    "time/train_s",
)
_FIGURES = (
    (
        "losses",
        sweep_figures.loss_curves,
        "Loss",
        "Bands are one standard deviation of the logarithm, over the seeds.",
    ),
    ("heat_map", sweep_figures.heat_map, "Width and depth", "Means over the seeds."),
    (
        "samples",
        sweep_figures.error_against_games,
        "Error against the number of games",
        "The theory bounds the excess risk by n^(-1/(d+k+4)) log n. The dotted line has half that "
        "exponent, since it is drawn against the RMSE, and starts from the first point.",
    ),
    ("error", sweep_figures.error_against_swept, "Error", "Bars are one standard deviation."),
    (
        "speed",
        sweep_figures.error_against_speed,
        "Error against speed",
        "Each run timed the solver and the operator on the same games, with μ and the error "
        "estimate. Small points are seeds, and large ones their mean. To the left of the dashed "
        "line the solver is faster. Runs that were not timed are left out.",
    ),
    (
        "weight_norm",
        sweep_figures.norm_against_width,
        "Weight norm",
        "Bars are one standard deviation.",
    ),
)


def write_report(sweep: Sweep, output: str | Path | None = None) -> Path:
    """Write into `output`, by default report/ in the sweep's folder. Returns the page's path."""
    folder = sweep.path / "report" if output is None else Path(output).expanduser()
    page = folder / "report.md"
    require_writable(page)
    if (folder / "run.json").exists():
        raise InputError(f"{folder} holds a run. Choose another folder for the report.")
    runs = [run for setting in sweep.settings for run in setting.runs]
    metrics = list(dict.fromkeys(name for run in runs for name in run.metrics()))
    _write_csv(folder / "table.csv", sweep, metrics)

    shown = [name for name in _SHOWN if name in metrics]
    payoff = ["times faster", "pays after games"] if SOLVER in metrics else []
    rows = [
        [*map(escape, s.values.values()), f"{len(s.runs)} of {s.planned}"]
        + [mean_and_spread(s.statistics(name)) for name in shown]
        + (_payoff(s) if payoff else [])
        for s in sweep.settings
    ]
    parts = [
        f"# Sweep {escape(sweep.path.resolve().name)}",
        escape(sweep.summary()),
        markdown_table([*map(escape, sweep.keys), "seeds", *map(escape, shown), *payoff], rows),
        "Mean ± standard deviation over the seeds. [table.csv](table.csv) has every metric.",
    ]
    if sweep.missing:
        missing = ([escape(cell) for cell in row] for row in sweep.missing)
        parts += ["## Missing", markdown_table(["job", "status", "error"], missing)]
    for name, draw, title, note in _FIGURES:
        if (figure := draw(sweep)) is not None:
            figure.suptitle(sweep_figures.subject(sweep), fontsize=10)
            save(figure, folder / f"{name}.png")
            parts += [f"## {title}", f"![{title}]({name}.png)", note]
    write_file(page, "\n\n".join(parts) + "\n")
    return page


def _payoff(setting: Setting) -> list[str]:
    """From the mean times, since a single seed that never pays has no number to take a mean of."""
    found = [x[0] for name in (COST, SOLVER, OPERATOR) if (x := setting.statistics(name))]
    if not found:
        return ["–", "–"]
    games = games_to_pay(*found)
    return [rounded(found[1] / found[2]), "never" if math.isinf(games) else rounded(games)]


def escape(value: object) -> str:
    """Text that Markdown shows as it is. An underscore within a word means nothing to it."""
    text = " ".join(str(value).split())
    return re.sub(r"[\\`*\[\]<>|$&~#!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def mean_and_spread(statistics: tuple[float, float] | None) -> str:
    if statistics is None:
        return "–"
    mean, spread = statistics
    long, short = (".3g", ".2g") if 0.1 <= abs(mean) < 1000 else (".2e", ".1e")
    return f"{mean:{long}}" + ("" if math.isnan(spread) else f" ± {spread:{short}}")


def _write_csv(path: Path, sweep: Sweep, metrics: list[str]) -> None:
    header = [
        *sweep.keys,
        "seeds",
        *(f"{name}_{kind}" for name in metrics for kind in ("mean", "std")),
    ]
    rows = []
    for setting in sweep.settings:
        values = [as_text(v) if isinstance(v, str) else v for v in setting.values.values()]
        numbers = [x for name in metrics for x in setting.statistics(name) or (math.nan, math.nan)]
        rows.append([*values, len(setting.runs), *("" if math.isnan(x) else x for x in numbers)])
    write_table(path, header, rows)
