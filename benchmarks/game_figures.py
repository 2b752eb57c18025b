"""The pictures of docs/games.md and of the README: python benchmarks/game_figures.py"""

import numpy as np
from measure import FIGURES

import mfgflow
from mfgflow import games
from mfgflow.analysis.canvas import save
from mfgflow.games import Conformity, Linear, Zero

EXAMPLES = {
    "sis": (games.SIS(), [0.4, 0.6]),
    "vaccination": (games.Vaccination(), [0.99, 0.01, 0]),
    "lockdown": (games.Lockdown(), [0.95, 0.05, 0]),
    "corruption": (games.Corruption(), [0.3, 0.4, 0.3]),
    "beach_bar": (games.BeachBar(), [0.1] * 10),
}

if __name__ == "__main__":
    for name, (game, eta) in EXAMPLES.items():
        if name == "corruption":
            results = mfgflow.equilibria(game, Zero(), eta, starts=6)
        else:
            results = mfgflow.solve(game, Zero(), eta, times=401, control=name != "beach_bar")
        save(mfgflow.plot(results), FIGURES / f"{name}.png")
    found = mfgflow.equilibria(games.Herding(), Conformity(), [0.495, 0.505], 0)
    save(mfgflow.plot(found), FIGURES / "herding.png")

    room = {"walls": True, "obstacles": [[[0.45, 0.55], [0, 0.7]]], "exits": [[[1, 1], [0.1, 0.3]]]}
    richer = {
        "crowd": (games.Crowd(), Linear()),
        "room": (games.Crowd(n=16, dims=2, T=3, nu=0.02, congestion=0.2, **room), Linear()),
        "age_epidemic": (games.AgeEpidemic(), games.Infection()),
        "charging": (games.Charging(), Linear()),
    }
    for name, (game, cost) in richer.items():
        save(mfgflow.plot(mfgflow.solve(game, cost, **game.example())), FIGURES / f"{name}.png")
    save(mfgflow.plot(mfgflow.stationary(games.Savings())), FIGURES / "savings.png")
    epidemic = games.Epidemic(), games.Infection(), [0.95, 0.05, 0], 2
    both = (mfgflow.solve(*epidemic, control=True, planner=x) for x in (True, False))
    save(mfgflow.plot(*both), FIGURES / "plan.png")

    # A crowd in one corner, whose players want to end near the other.
    row, column = np.divmod(np.arange(49), 7)
    grid = games.build_graph(rows=7, columns=7, T=4, congestion=5)
    results = mfgflow.solve(grid, Linear(), np.eye(49)[0], 2 * np.hypot(row - 5, column - 5))
    save(mfgflow.plot(results), FIGURES / "grid.png")
