"""Operators between functions on a grid: python benchmarks/functions.py [line] [square]

Each run has seed 0, an empty cache and all cores. Times to solve and to predict are on one thread.
"""

import tempfile
from pathlib import Path

import torch
from measure import FIGURES, run_parts, show, timed, train

import mfgflow
from mfgflow.analysis.canvas import canvas, save
from mfgflow.data.draws import Draws
from mfgflow.data.settings import DataSettings
from mfgflow.games import Crowd

GAMES = 16
ERRORS = "test/rmse_u", "test/edge_max_u"


def trained(overrides: str) -> tuple[dict[str, float], mfgflow.Operator]:
    with tempfile.TemporaryDirectory() as scratch:
        metrics = train(f"model=crowd {overrides}", keep=Path(scratch) / "run")
        print(overrides, metrics, flush=True)
        return metrics, mfgflow.load(Path(scratch) / "run")


def fresh_games(operator: mfgflow.Operator, count: int = GAMES) -> dict:
    draws = Draws(operator.family, DataSettings(seed=12345))
    return operator.domain.arguments(draws.block("test", 0, count).games)


def solved(operator: mfgflow.Operator, games: dict) -> tuple[float, torch.Tensor]:
    """The seconds per game, and u."""
    parts = operator.family.game, operator.family.terminal_cost
    seconds, results = timed(mfgflow.solve, *parts, **games, exploitability=False, repeats=1)
    return seconds / len(results.u), results.u


def predicted(operator: mfgflow.Operator, games: dict) -> tuple[float, torch.Tensor]:
    seconds, u = timed(operator.u, **games)
    return seconds / len(u), u


def line() -> None:
    runs = {"graph": trained(""), "fno": trained("network=fno data.n_test=40")}
    torch.set_num_threads(1)
    metrics, fourier = runs["fno"]
    games = fresh_games(fourier)
    solver, coarse = solved(fourier, games)

    # The affine fit has the labels of the FNO, and predicts by one product of matrices.
    sizes = (GAMES, fourier.domain.size + 1), (fourier.domain.size + 1, coarse[0].numel())
    product = timed(torch.matmul, *(torch.rand(size, dtype=torch.float64) for size in sizes))[0]
    points = {
        "affine fit": (metrics["baseline/affine_rmse_u"], product / GAMES, metrics["time/sample_s"])
    }
    for name, (run, operator) in runs.items():
        points[name] = run["test/rmse_u"], predicted(operator, games)[0], run["seconds"]
    rows = [["solver", "", 1e3 * solver, 1, "", ""]]
    for name, (error, each, spent) in points.items():
        rows.append([name, error, 1e3 * each, solver / each, spent, spent / (solver - each)])
    header = ["method", "RMSE in u", "ms per game", "times faster", "seconds to make", "pays after"]
    show("A crowd on 64 points", header, rows)
    rows = [
        [name, *(run[key] for key in (*ERRORS, "wall", "peak"))] for name, (run, _) in runs.items()
    ]
    show("The whole runs", ["network", "RMSE in u", "at corners", "seconds", "peak GB"], rows)
    _draw(points, solver)

    finer = fourier.on(Crowd(n=256))
    games = fresh_games(finer)
    (solver, true), (each, u) = solved(finer, games), predicted(finer, games)
    error = float((u - true).square().mean().sqrt())
    show("The FNO on 256 points", ["RMSE in u", "times faster"], [[error, solver / each]])


def _draw(points: dict[str, tuple[float, float, float]], solver: float) -> None:
    figure, ((left, right),) = canvas(1, 2, width=3.2, height=2.7)
    games = torch.logspace(1, 5, 200)
    left.axvline(1e3 * solver, color="k", ls="--")
    beside = {"textcoords": "offset points", "ha": "right", "xycoords": ("data", "axes fraction")}
    left.annotate("solver", (1e3 * solver, 0.9), (-4, 0), **beside)
    right.loglog(games, games * solver, "k--", label="solver")
    for name, (error, each, spent) in points.items():
        left.loglog(1e3 * each, error, "o")
        left.annotate(name, (1e3 * each, error), (6, 0), textcoords="offset points", va="center")
        right.loglog(games, spent + games * each, label=name)
    left.margins(0.1)
    left.set(xlabel="ms per game", ylabel="RMSE in u")
    right.set(xlabel="games", ylabel="total seconds,\nwith labels and training")
    right.legend(fontsize=9)
    figure.suptitle("A crowd on 64 points")
    save(figure, FIGURES / "functions.png")


def square() -> None:
    run, operator = trained("model.n=16 model.dims=2")
    torch.set_num_threads(1)
    games = fresh_games(operator, 4)
    faster = solved(operator, games)[0] / predicted(operator, games)[0]
    row = [*(run[key] for key in (*ERRORS, "baseline/affine_rmse_u", "wall", "peak")), faster]
    header = ["RMSE in u", "at corners", "affine fit", "seconds", "peak GB", "times faster"]
    show("A crowd on 16 x 16 points", header, [row])


if __name__ == "__main__":
    run_parts(line, square)
