"""What a prediction costs, against the solver: python benchmarks/prediction.py"""

import tempfile
from functools import partial
from pathlib import Path

import numpy_loop
import torch
from measure import draw, show, timed, train

import mfgflow

BATCH = 4000
RECIPES = {
    "quadratic, d = 10": ("experiment=tuned/quadratic model.d=10", numpy_loop.quadratic),
    "cybersecurity": ("experiment=tuned/cybersecurity", numpy_loop.cybersecurity),
}


def rows(name: str, recipe: str, loop) -> list[list]:
    with tempfile.TemporaryDirectory() as folder:
        training = train(recipe, keep=Path(folder))["seconds"]
        operator = mfgflow.load(folder)
    family = operator.family
    eta, kappa = draw(family, BATCH)
    looped = timed(lambda: [loop(eta[i], kappa[i], 1e-7) for i in range(20)])[0] / 20
    ways = {
        "solver": partial(
            mfgflow.solve, family.game, family.terminal_cost, exploitability=False, device="cpu"
        ),
        "operator: u": operator.u,
        "operator: u, mu": operator.predict,
        "operator: u, mu, exploitability": partial(operator.predict, exploitability=True),
    }
    each = {way: timed(work, eta, kappa)[0] / BATCH for way, work in ways.items()}
    table = []
    for way, work in ways.items():
        alone = timed(lambda work=work: [work(eta[i], kappa[i]) for i in range(20)])[0] / 20
        saved = each["solver"] - each[way]
        games = f"{float(f'{training / saved:.2g}'):,.0f}" if saved > 0 else "never"
        table.append(
            [
                name,
                way,
                1e3 * alone,
                1e6 * each[way],
                looped / each[way],
                "" if way == "solver" else games,
            ]
        )
    return table


if __name__ == "__main__":
    torch.set_num_threads(1)
    header = ["game", "asked of", "one game, ms", "in a batch, µs a game", "times the NumPy loop"]
    table = [row for name, recipe in RECIPES.items() for row in rows(name, *recipe)]
    show(
        f"101 times, batches of {BATCH:,}, one thread",
        [*header, "games until training has paid"],
        table,
    )
