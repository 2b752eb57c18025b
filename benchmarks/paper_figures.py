"""The table and the figures of docs/paper.md, from the sweeps of reproduce_paper.py."""

from pathlib import Path

import numpy as np
import torch
from measure import draw, show

import mfgflow
from mfgflow.analysis.canvas import canvas, save
from mfgflow.analysis.report import mean_and_spread
from mfgflow.analysis.sweep import Setting, read_sweep

PUBLISHED = {
    "quadratic_d3": 0.000831,
    "quadratic_d4": 0.002,
    "quadratic_d5": 0.00527,
    "quadratic_d10": 0.0208,
}
LOSSES = "test/paper_loss_entries", "test/paper_loss_samples", "test/paper_loss_batches"
ERRORS = "test/rmse_u", "test/rmse_mu", "baseline/affine_rmse_u"


def summarise(sweeps: Path, figures: Path) -> None:
    rows = {
        "quadratic_d3": next(
            s for s in read_sweep(sweeps / "width").settings if s.values["network.width"] == 64
        )
    }
    for name in ("quadratic", "others", "fixed_grid"):
        settings = sorted(
            read_sweep(sweeps / name).settings, key=lambda s: mfgflow.load(s.runs[0].path).domain.d
        )
        rows |= {
            setting.values["experiment"].removeprefix("paper/"): setting for setting in settings
        }
    table = [
        [f"`{name}`", len(row.runs), f"{PUBLISHED[name]:.2e}" if name in PUBLISHED else "–"]
        + [mean_and_spread(row.statistics(metric)) for metric in (*LOSSES, *ERRORS)]
        for name, row in rows.items()
    ]
    header = ["preset", "seeds", "published loss", "loss, by entries", "loss, by samples"]
    show(
        "The paper's recipes",
        [*header, "by batches", "RMSE in u", "RMSE in mu", "affine fit"],
        table,
    )

    _bands(
        {name: rows[name] for name in [*PUBLISHED, "quadratic_d10_resnet"]},
        figures / "paper_quadratic.png",
    )
    fixed = (
        "cybersecurity_fixed",
        "quadratic_d3_fixed",
        "quadratic_d10_fixed",
        "quadratic_d20_fixed",
    )
    _bands({name: rows[name] for name in fixed}, figures / "paper_fixed_grid.png")
    operator = mfgflow.load(rows["cybersecurity"].runs[0].path)
    _cybersecurity(operator, *draw(operator.family, 4), [], figures / "paper_cybersecurity.png")
    starts = [[0.25] * 4, [1, 0, 0, 0], [0, 0, 0, 1]]
    _cybersecurity(
        operator, starts, 0, ["uniform", "all DS", "all UI"], figures / "paper_kappa_zero.png"
    )


def _cybersecurity(operator: mfgflow.Operator, eta, kappa, names: list[str], path: Path) -> None:
    true = mfgflow.solve(operator.family.game, operator.family.terminal_cost, eta, kappa)
    learned = operator.predict(eta, kappa)
    learned.names = names
    save(mfgflow.plot(learned, true, games=4), path)
    if names:
        errors = [
            (getattr(learned, y) - getattr(true, y)).abs().amax((1, 2)).tolist()
            for y in ("u", "mu")
        ]
        show("kappa = 0", ["eta", "largest error in u", "in mu"], zip(names, *errors, strict=True))


def _bands(settings: dict[str, Setting], path: Path) -> None:
    """A row for each preset, with one random game: the mean over seeds, with a band of one
    deviation. Three panels in a row fit the width of a page."""
    figure, axes = canvas(len(settings), 3, width=2.2, height=1.65)
    for row, (name, setting) in zip(axes, settings.items(), strict=True):
        operators = [mfgflow.load(run.path) for run in setting.runs]
        family = operators[0].family
        game = draw(family, 1)
        true = mfgflow.solve(family.game, family.terminal_cost, *game)
        learned = [operator.predict(*game) for operator in operators]
        u, mu = (torch.cat([getattr(result, y) for result in learned]).numpy() for y in ("u", "mu"))
        panels = [("value u", u, true.u[0]), ("mass μ", mu, true.mu[0])]
        panels.append(("|error in u|", np.abs(u - true.u.numpy()), None))
        for ax, (label, values, exact) in zip(row, panels, strict=True):
            d = family.domain.d
            for colour, x in enumerate(np.linspace(0, d - 1, min(d, 8)).round().astype(int)):
                mean, spread, style = (
                    values[..., x].mean(0),
                    values[..., x].std(0),
                    {"color": f"C{colour}"},
                )
                if exact is not None:
                    ax.plot(true.t, exact[:, x], lw=3, alpha=0.35, **style)
                ax.plot(
                    true.t,
                    mean,
                    "-" if exact is None else "--",
                    lw=1,
                    label=true.states[x],
                    **style,
                )
                ax.fill_between(
                    true.t, np.maximum(mean - spread, 0), mean + spread, alpha=0.15, lw=0, **style
                )
            ax.set(ylabel=label)
        row[0].set_title(name, loc="left", fontsize=10)
        spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 0.8}
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + (d > 4)}
        row[-1].legend(title="state", fontsize=9, frameon=False, **spacing, **place)
    for ax in axes[-1]:
        ax.set_xlabel("time t")
    save(figure, path)
