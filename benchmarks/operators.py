"""Operators on each game and target: python benchmarks/operators.py [games] [graphs] [targets] ...

Each figure is of one run with seed 0 and an empty cache. Times to predict are on one thread.
"""

import atexit
import shutil
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from measure import MODELS, ROOT, draw, run_parts, show, timed, train

import mfgflow
from mfgflow.games import Crowd, Family, Linear

SCRATCH = Path(tempfile.mkdtemp())
atexit.register(shutil.rmtree, SCRATCH)
RICHER = "age_epidemic", "charging", "savings", "lockdown_schedule +vary.schedule=[0.4,1]"
BETA = "model=epidemic +vary.infection_rate=[0.5,1.5]"
BATCH = 4000
SHARE = "test/error_estimate_share"


@cache
def run(overrides: str) -> dict:
    folder = Path(tempfile.mkdtemp(dir=SCRATCH))
    return train(overrides, keep=folder) | {"operator": mfgflow.load(folder)}


def slower(result: dict, than: str = "model=quadratic") -> float:
    return result["wall"] / run(than)["wall"]


def _families(title: str, models: list[str]) -> None:
    rows = []
    for name in models:
        result = run(f"model={name}")
        keys = "baseline/affine_rmse_u", "test/edge_max_u", "test/face_max_u", "test/rmse_mu", SHARE
        errors = result["test/rmse_u"], result["test/rmse_u"] / result["test/std_u"]
        costs = result["data/unconverged"], result["wall"], result["peak"]
        rows.append([name, result["data/solved"], *errors, *(result[key] for key in keys), *costs])
        print(rows[-1], flush=True)
    header = [
        "model",
        "games",
        "RMSE in u",
        "over the std of u",
        "affine fit",
        "at corners",
        "near faces",
    ]
    header += ["RMSE in mu", "estimates", "unconverged", "seconds", "peak GB"]
    show(title, header, rows)


def games() -> None:
    others = "crowd", *(name.split()[0] for name in RICHER)
    _families("The built-in games", [name for name in MODELS if name not in others])


def richer() -> None:
    _families("Richer games and the planner", [*RICHER, "epidemic planner=true"])


def adaptive() -> None:
    """All have the same number of labels, and 2,000 corners and games near the faces."""
    recipes = {
        "adaptive": "",
        "blind, in the same time": "data.adaptive=0 network.depth=3 optimizer.finish.iterations=60",
        "blind": "data.adaptive=0",
    }
    keys, rows = ("test/rmse_u", "test/edge_max_u", "test/face_max_u", "seconds", "wall"), []
    for name, recipe in recipes.items():
        result = run(f"{BETA} {recipe} data.n_corners=2000")
        rows.append([name, *(result[key] for key in keys)])
    header = ["draws", "RMSE in u", "at corners", "near faces", "seconds", "whole command"]
    show("The epidemic with a varied infection rate", header, rows)


def workers() -> None:
    """The time includes that of starting the workers."""
    family, seconds = Family(Crowd(), Linear(low=-0.6, high=0.6)), []
    torch.set_num_threads(1)
    for count in (1, 2):
        data = mfgflow.GamesDataModule(
            family, 160, workers=count, check_uniqueness=False, cache_dir=SCRATCH / str(count)
        )
        seconds.append(timed(data.labels, "train", repeats=1)[0])
    show(
        "128 labels of crowd",
        ["one worker, s", "two", "times faster"],
        [[*seconds, seconds[0] / seconds[1]]],
    )


def _irregular(nodes: int) -> Path:
    """Random points, each joined to its four nearest."""
    points = np.random.default_rng(0).random((nodes, 2))
    near = np.argsort(((points[:, None] - points) ** 2).sum(-1), 1)[:, 1:5]
    path = SCRATCH / "irregular.csv"
    path.write_text("".join(f"{x},{y}\n" for x in range(nodes) for y in near[x]))
    return path


def _grid(side: int) -> str:
    return f"model=graph model.rows={side} model.columns={side}"


def graphs() -> None:
    choices = {
        "ring of 8": "model=graph",
        "20 x 20 grid": _grid(20),
        "irregular, 300 nodes": f"model=graph model.edges={_irregular(300)}",
        "50 x 50 grid": _grid(50),
    }
    rows = []
    for name, overrides in choices.items():
        result = run(overrides)
        keys = "test/rmse_u", "test/max_u", "test/edge_max_u", "wall"
        rows.append([name, *(result[key] for key in keys), slower(result), result["peak"]])
    header = ["graph", "RMSE in u", "largest error", "at corners", "seconds", "times the default"]
    show("network=graph", [*header, "peak GB"], rows)


def town() -> None:
    """The command of docs/roads.md."""
    result = run(
        f"model=graph model.edges={ROOT / 'examples' / 'town_roads.csv'} model.weights=length "
        "model.weight_scale=auto model.T=6 model.congestion=5 terminal_cost.low=-30 "
        "solver.accuracy=1e-4 network=graph network.anderson=3 network.goal=1e-5"
    )
    columns = {
        "RMSE in u": "test/rmse_u",
        "std of u": "test/std_u",
        "largest error": "test/max_u",
        "at corners": "test/edge_max_u",
        "near faces": "test/face_max_u",
        "estimates": SHARE,
        "labels, s": "time/sample_s",
        "training, s": "time/train_s",
        "whole command, s": "wall",
        "peak GB": "peak",
    }
    show("The town", [*columns], [[result[key] for key in columns.values()]])


def targets() -> None:
    rows = []
    for target, families in {
        "u_and_mu": ("model.d=10", "model=cybersecurity", "model=epidemic"),
        "master_field": ("model.d=3", "model.d=10", "model=cybersecurity"),
    }.items():
        for family in families:
            result = run(f"{family} target={target}")
            keys = "test/rmse_U", "test/rmse_u", "test/rmse_mu", "wall"
            rows.append([target, family, *(result.get(key, "") for key in keys)])
    show("Targets", ["target", "family", "RMSE in U", "in u", "in mu", "seconds"], rows)


def states() -> None:
    keys = "test/rmse_u", "test/max_u", "test/edge_max_u", "wall", "peak"
    results = {d: run(f"model.d={d}") for d in (10, 100, 1000)}
    rows = [[d, *(x[key] for key in keys), slower(x, "model.d=100")] for d, x in results.items()]
    header = [
        "d",
        "RMSE in u",
        "largest error",
        "at corners",
        "seconds",
        "peak GB",
        "times d = 100",
    ]
    show("The quadratic game", header, rows)


def checked() -> None:
    """On the corners of the box, where an operator of blind draws is at its worst."""
    result = run(f"{BETA} data.adaptive=0 data.n_corners=2000")
    operator, rows = result["operator"], []
    family = operator.family
    rng = np.random.default_rng(12345)
    for name, parameters in (
        ("corners", family.corners(rng, 256)),
        ("drawn", family.draw(rng, 256)),
    ):
        eta, kappa, rate = family.domain.split(parameters)
        asked = {"eta": eta, "kappa": kappa, "constants": {"infection_rate": rate[:, 0]}}
        true = mfgflow.solve(family.game, family.terminal_cost, **asked).u
        plain, mended = operator.predict(**asked), operator.predict(**asked, tolerance=1e-4)
        errors = [float((x.u - true).abs().max()) for x in (plain, mended)]
        rows.append([name, *errors, int(mended.solved.sum()), result[SHARE]])
    header = ["256 games", "largest error", "with tolerance=1e-4", "solved", "estimates"]
    show("The epidemic with a varied infection rate", header, rows)


def payoff() -> None:
    """One forward pass, against the solver without its exploitability, at 101 times."""
    learned = {"mu": "learned"}
    cases = [
        ("model.d=10", BATCH, {"u": None}),
        ("model=cybersecurity", BATCH, {"u": None}),
        ("model=cybersecurity target=u_and_mu", BATCH, {"u, learned mu": learned}),
        ("model.d=10 target=master_field", BATCH // 10, {"U": None}),
        ("model=sis", 16, {"u, learned mu": learned}),
        ("model=beach_bar", 64, {"u": None}),
        (_grid(20), 64, {"u": None}),
    ]
    results = [run(case[0]) for case in cases]
    torch.set_num_threads(1)
    rows = []
    for (overrides, count, ways), result in zip(cases, results, strict=True):
        operator, is_field = result["operator"], "master" in overrides
        family, alone = operator.family, operator.master_field if is_field else operator.u
        eta, kappa = draw(family, count)
        solve = partial(mfgflow.solve, family.game, family.terminal_cost, exploitability=False)
        solver = timed(solve, eta, kappa, repeats=2)[0] / count
        for way, options in ways.items():
            work = alone if options is None else partial(operator.predict, **options)
            each, one = timed(work, eta, kappa)[0] / count, timed(work, eta[0], kappa[0])[0]
            saved, spent = solver - each, result["seconds"]
            paid = f"{float(f'{spent / saved:.2g}'):,.0f}" if saved > 0 else "never"
            rows.append([overrides, way, 1e6 * solver, 1e6 * each, solver / each, 1e3 * one, paid])
    header = ["run", "asked for", "solver, µs a game", "operator", "times faster", "one game, ms"]
    show("In batches", [*header, "pays after"], rows)


if __name__ == "__main__":
    run_parts(games, richer, adaptive, graphs, town, targets, states, checked, payoff, workers)
