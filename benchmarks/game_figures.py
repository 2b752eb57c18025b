"""The pictures of docs/games.md and of the README: python benchmarks/game_figures.py"""

import numpy as np
from measure import FIGURES, ROOT

import mfgflow
from mfgflow import games
from mfgflow.analysis.canvas import save
from mfgflow.analysis.maps import Map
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

    first = {
        "quadratic": (games.Quadratic(), games.LinearCongestion(), [0.8, 0.2, 0], [1, 0, 0.5]),
        "cybersecurity": (games.Cybersecurity(), games.Infection(), [0.25] * 4, 10),
        "epidemic": (games.Epidemic(), games.Infection(), [0.95, 0.05, 0], 2),
    }
    for name, game in first.items():
        results = mfgflow.solve(*game, control=name != "quadratic")
        save(mfgflow.plot(results), FIGURES / f"{name}.png")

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

    # This is the example of docs/roads.md, with its start and its target marked.
    files = {
        "edges": ROOT / "examples/town_roads.csv",
        "positions": ROOT / "examples/town_crossings.csv",
    }
    town = games.build_graph(**files, weights="length", weight_scale="auto", T=6, congestion=5)
    start, target = (np.eye(48)[town.states.index(node)] for node in ("3", "46"))
    results = mfgflow.solve(town, games.LinearCongestion(), start, -30 * target)
    figure, places = mfgflow.plot(results), Map(results).places
    for name, node, shift in (("stadium", start, (12, -45)), ("station", target, (-14, 35))):
        line = {"arrowprops": {"arrowstyle": "->"}, "textcoords": "offset points", "ha": "center"}
        figure.axes[0].annotate(
            name, node @ places, shift, bbox={"fc": "w", "lw": 0, "pad": 1}, **line
        )
    save(figure, FIGURES / "town.png")
