"""The solver on hard games, on one thread: python benchmarks/hard.py [reference] [drawn] ..."""

import sys
from dataclasses import replace

import hard_games
import numpy as np
import torch
from measure import draw, run_parts, show, timed

import mfgflow
from mfgflow import games
from mfgflow.games import Epidemic, Infection, Linear

DRAWS = 50
SIS = {"T": (10, 60), "beta": (0.5, 1.2), "gamma": (0.15, 0.45), "k": (0.2, 0.7)}
RPS = {"T": (2, 8), "stake": (0.5, 2)}
BOXES = {
    "SIS, smooth": (games.SIS(), SIS | {"smooth": (0.02, 0.3)}),
    "SIS": (games.SIS(), SIS),
    "rock-paper-scissors, smooth": (hard_games.RockPaperScissors(), RPS | {"smooth": (0.02, 0.3)}),
    "rock-paper-scissors": (hard_games.RockPaperScissors(), RPS),
    "beach bar": (games.BeachBar(), {"T": (1, 3), "noise": (0.1, 0.5)}),
    "vaccination": (
        games.Vaccination(),
        {"gamma": (50, 100), "rho": (25, 50), "theta": (5, 15), "c_V": (0.2, 0.8)},
    ),
    "corruption": (
        games.Corruption(),
        {"T": (5, 15), "q_soc": (0.5, 1.5), "q_inf": (0.2, 0.8), "w_C": (1.5, 3)},
    ),
    "tiny outbreak": (Epidemic(), {"T": (30, 80), "infection_rate": (0.7, 1.5)}),
}
"""The ranges from which constants are drawn. eta is uniform on the simplex and each kappa in
[0, 0.5]; an outbreak starts from 1e-15 to 1e-3 infected."""


def reference() -> None:
    rows = []
    for case in hard_games.CASES.values():
        arguments = hard_games.arguments(case)
        seconds, results = timed(mfgflow.solve, *arguments, times=case["t"], repeats=2)
        errors = [np.abs(getattr(results, y)[0].numpy() - case[y]).max() for y in ("u", "mu")]
        kind = "mixed" if results.mixed else "pure"
        rows.append([case["name"], kind, *errors, results.exploitability.item(), seconds])
    header = ["case", "equilibrium", "error in u", "in mu", "exploitability", "seconds"]
    show("The reference cases", header, rows)


def drawn_games(name: str):
    """The drawn games of a box, as the arguments of `mfgflow.solve`."""
    (template, box), rng = BOXES[name], np.random.default_rng(2024)
    for _ in range(DRAWS):
        game = replace(template, **{key: rng.uniform(*ends) for key, ends in box.items()})
        d = len(game.states)
        if isinstance(game, Epidemic):
            infected = 10 ** rng.uniform(-15, -3)
            yield game, Infection(), [1 - infected, infected, 0], rng.uniform(0, 0.5)
        else:
            yield game, Linear(), rng.dirichlet(np.ones(d)), rng.uniform(0, 0.5, d)


def drawn() -> None:
    rows = []
    for name in BOXES:
        runs = [timed(mfgflow.solve, *game, strict=False, repeats=1) for game in drawn_games(name)]
        seconds, good = [run[0] for run in runs], [run[1] for run in runs if run[1].converged]
        mixed = sum(int(results.mixed) for results in good)
        worst = max(results.exploitability.item() for results in good)
        rows.append([name, len(good), mixed, worst, np.median(seconds), max(seconds)])
        print(rows[-1], file=sys.stderr)
    header = ["game", "converged", "mixed", "largest exploitability", "median s", "longest s"]
    show(f"{DRAWS} games of each", header, rows)


def minimiser() -> None:
    """Each game with its best control left to the solver, against its closed form."""
    families = {
        "quadratic": (games.Quadratic(), games.LinearCongestion()),
        "cybersecurity": (games.Cybersecurity(), Infection()),
        "epidemic": (Epidemic(), Infection()),
        "lockdown": (games.Lockdown(), Infection()),
        "graph": (games.build_graph(), games.LinearCongestion()),
    }
    rows = []
    for name, (game, cost) in families.items():
        (eta, kappa), ratios = draw(games.Family(game, cost), 256), []
        for count in (1, 256):
            (fast, exact), (slow, found) = (
                timed(mfgflow.solve, own, cost, eta[:count], kappa[:count])
                for own in (game, hard_games.without_closed_form(game))
            )
            ratios.append(slow / fast)
        gaps = [float((getattr(found, y) - getattr(exact, y)).abs().max()) for y in ("u", "mu")]
        rows.append([name, *ratios, max(gaps)])
    show("Without a closed form", ["game", "times slower, alone", "in 256", "largest gap"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    run_parts(reference, drawn, minimiser)
