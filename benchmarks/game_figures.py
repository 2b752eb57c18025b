"""The pictures of the games in the manual, and their gallery: python benchmarks/game_figures.py

Where a page shows figures/NAME.png and has a command that draws NAME.png, that command is run, so
the picture is what a reader gets.
"""

import re
import shlex
import subprocess
import sys

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from measure import FIGURES, ROOT

import mfgflow
from mfgflow import games
from mfgflow.analysis.canvas import MAPS, save
from mfgflow.analysis.densities import axis_label, draw_room, fields_on_grid, layer_labels
from mfgflow.analysis.maps import Map, scale_of, traffic_of
from mfgflow.games import Conformity, Infection, Linear, LinearCongestion, Zero


def draw_commands():
    for page in sorted((ROOT / "docs").glob("*.md")):
        text = page.read_text(encoding="utf-8")
        for line, name in re.findall(r"^mfgflow-solve (.*) figure=(\S+)$", text, re.MULTILINE):
            if f"](figures/{name})" in text:
                command = [sys.executable, "-m", "mfgflow.cli.solve", *shlex.split(line)]
                subprocess.run([*command, f"figure={FIGURES / name}"], cwd=ROOT, check=True)


def solved_games():
    """An example of each built-in game, by the name of its config."""

    def solve(game, cost, eta, kappa=None):
        return mfgflow.solve(game, cost, eta, kappa, times=401, control=True)

    def example(game, cost):
        return mfgflow.solve(game, cost, **game.example())

    outbreak, schedule = [0.95, 0.05, 0], (1, 0.8, 0.5, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1)
    roads, crossings = (ROOT / f"examples/town_{name}.csv" for name in ("roads", "crossings"))
    town = {"weights": "length", "weight_scale": "auto", "T": 6, "congestion": 5}
    town = games.build_graph(edges=roads, positions=crossings, **town)
    stadium, station = (np.eye(48)[town.states.index(node)] for node in ("3", "46"))
    room = {"walls": True, "obstacles": [[[0.45, 0.55], [0, 0.7]]], "exits": [[[1, 1], [0.1, 0.3]]]}
    return {
        "epidemic": solve(games.Epidemic(), Infection(), outbreak, 2),
        "sis": solve(games.SIS(), Zero(), [0.4, 0.6]),
        "vaccination": solve(games.Vaccination(), Zero(), [0.99, 0.01, 0]),
        "lockdown": solve(games.Lockdown(), Zero(), outbreak),
        "lockdown_schedule": solve(games.LockdownSchedule(schedule=schedule), Zero(), outbreak),
        "age_epidemic": example(games.AgeEpidemic(), Infection()),
        "graph": mfgflow.solve(town, LinearCongestion(), stadium, -30 * station),
        "crowd": example(games.Crowd(), Linear()),
        "room": example(games.Crowd(n=16, dims=2, T=3, nu=0.02, congestion=0.2, **room), Linear()),
        "beach_bar": mfgflow.solve(games.BeachBar(), Zero(), [0.1] * 10, rates=True),
        "quadratic": mfgflow.solve(
            games.Quadratic(), LinearCongestion(), [0.8, 0.2, 0], [1, 0, 0.5]
        ),
        "savings": mfgflow.stationary(games.Savings()),
        "charging": example(games.Charging(), Linear()),
        "cybersecurity": mfgflow.solve(
            games.Cybersecurity(), Infection(), [0.25] * 4, 10, control=True
        ),
        "corruption": mfgflow.equilibria(games.Corruption(), Zero(), [0.3, 0.4, 0.3], starts=6),
        "herding": mfgflow.equilibria(games.Herding(), Conformity(), [0.495, 0.505], 0),
    }


# Each of the following draws one panel of the gallery.


def masses(ax, results):
    ax.plot(results.t, results.mu[0], label=results.states)
    ax.set(xlabel="time t", ylabel="mass μ")


def infected_by_age(ax, results):
    for group in results.populations:
        ax.plot(
            results.t, results.mu[0, :, results.states.index(group.states[1])], label=group.name
        )
    ax.set(xlabel="time t", ylabel="infected mass")


def response(ax, results):
    ax.plot(results.t, results.mu[0, :, 1], "C1", label="infected")
    ax.plot(results.t, results.control[0, :, 0], "k", label=results.control_names[0])
    ax.set(xlabel="time t")


def equilibria(ax, results):
    """The mass of the second state in each."""
    ax.plot(results.t, results.mu[:, :, 1].T)
    ax.set(xlabel="time t", ylabel=f"mass of {results.states[1]}")
    ax.set_title(f"{len(results.mu)} equilibria", fontsize=10)


def on_map(ax, results):
    step = 35
    drawing, mu = Map(results, 3), results.mu[0, step].numpy()
    drawing.draw(ax, "mu", mu, scale_of("mu", mu[None], slice(None))[0])
    if (traffic := traffic_of(results, 0)) is not None:
        flows = drawing.net(traffic[step])
        drawing.draw_traffic(ax, flows / flows.max())


def evacuation(ax, results):
    density = fields_on_grid(results, 0)[1]["mu"][20, 0]
    scale = ScalarMappable(PowerNorm(0.7, 0, np.nanquantile(density, 0.99)), MAPS["mu"])
    draw_room(ax, results.grid, density, scale)
    ax.set(xlabel="", ylabel="", xticks=[], yticks=[])


def wealth(ax, results):
    density = fields_on_grid(results, 0)[1]["mu"][0]
    ax.plot(*results.grid.axes, density.T, label=layer_labels(results.grid))
    ax.set(xlabel=axis_label(results.grid), ylabel="density m")


GALLERY = {
    **dict.fromkeys(("epidemic", "vaccination", "quadratic", "charging", "cybersecurity"), masses),
    **dict.fromkeys(("sis", "lockdown", "lockdown_schedule"), response),
    **dict.fromkeys(("corruption", "herding"), equilibria),
    **dict.fromkeys(("graph", "beach_bar"), on_map),
    **{"age_epidemic": infected_by_age, "room": evacuation, "savings": wealth},
}


def thumbnail(draw, results):
    """It has the size at which the gallery shows it, so that its text can be read there."""
    figure = Figure(figsize=(2.7, 2.2), layout="constrained")
    ax = figure.subplots()
    figure.get_layout_engine().set(w_pad=0.08)
    draw(ax, results)
    if labels := ax.get_legend_handles_labels()[1]:
        columns = len(labels) if len("".join(labels)) < 18 else 3 if len(labels) > 3 else 2
        spacing = {"handlelength": 0.9, "handletextpad": 0.3, "columnspacing": 0.7, "borderpad": 0}
        figure.legend(
            loc="outside upper center", ncols=columns, frameon=False, fontsize=9, **spacing
        )
    return figure


if __name__ == "__main__":
    for name, results in solved_games().items():
        if name not in ("graph", "room"):  # Commands draw these two.
            save(mfgflow.plot(results), FIGURES / f"{name}.png")
        if name in GALLERY:
            save(thumbnail(GALLERY[name], results), FIGURES / "gallery" / f"{name}.png")
    draw_commands()
