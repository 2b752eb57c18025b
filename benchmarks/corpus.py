"""The solves on which a change to the solver is tried, by group and by name.

It is imported under the last release too, so it uses only what that release has.
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

import mfgflow
from mfgflow import Game, games
from mfgflow.games import Crowd, Family, Infection, Linear, LinearCongestion, Zero
from support import hard_games, linear_games
from support.aggregate_games import Care, traders_query
from support.crowd import bump
from support.drawn_games import BOXES, drawn_games

_ROADS = Path(__file__).resolve().parents[1] / "examples" / "town_roads.csv"


@dataclass
class Solve:
    """One call of `solve`, or of `stationary` if it has no terminal cost."""

    game: Game
    terminal_cost: object = None
    eta: object = None
    kappa: object = None
    options: dict = field(default_factory=dict)

    def __len__(self):
        return len(np.atleast_2d(self.eta))

    def __call__(self, **options):
        options |= self.options | {"strict": False}
        if self.terminal_cost is None:
            return mfgflow.stationary(self.game, **options)
        query = self.game, self.terminal_cost, self.eta, self.kappa
        return mfgflow.solve(*query, times=11, exploitability=False, **options)

    def alone(self, game):
        kappa = None if self.kappa is None else self.kappa[game]
        return Solve(self.game, self.terminal_cost, self.eta[game], kappa, self.options)


def trading(n, **options):
    return Solve(*traders_query(n), options)


def drawn(game, cost, count, seed=0, eta_weights=None, **options):
    family = Family(game, cost)
    rows = family.draw(np.random.default_rng([seed, count]), count, eta_weights=eta_weights)
    eta, kappa, _ = (x.numpy() for x in family.domain.split(rows))
    return Solve(game, cost, eta, kappa if kappa.size else None, options)


def town(count, congestion=5):
    roads = {"edges": str(_ROADS), "weights": "length", "weight_scale": 400}
    game = games.build_graph(**roads, T=6, congestion=congestion)
    rng = np.random.default_rng(0)
    eta, kappa = rng.dirichlet(np.ones(48), 8), rng.uniform(-30, 1, (8, 48))
    return Solve(game, LinearCongestion(), eta[:count], kappa[:count])


def crowd(**constants):
    return Solve(game := Crowd(**constants), Zero(), bump(game))


def example(game, cost, **options):
    return Solve(game, cost, **game.example(), options=options)


def linear(seed, d):
    return Solve(*linear_games.arguments(linear_games.drawn(seed, d)))


def from_box(name, number):
    return Solve(*next(islice(drawn_games(name), number, None)))


def steady(game, **options):
    return Solve(game, options=options)


_own = hard_games.without_closed_form
_FAMILIES = {
    "quadratic": (games.Quadratic(d=10), LinearCongestion(), 256),
    "cybersecurity": (games.Cybersecurity(), Infection(), 64),
    "cybersecurity, rho = 15": (games.Cybersecurity(rho=15), Infection(), 40),
    "epidemic": (games.Epidemic(), Infection(), 64),
    "lockdown": (games.Lockdown(), Infection(), 64),
    "lockdown schedule": (games.LockdownSchedule(), Infection(), 32),
    "age epidemic": (games.AgeEpidemic(), Infection(), 16),
    "vaccination": (games.Vaccination(), Infection(high=1), 8),
    "corruption": (games.Corruption(), Infection(high=1), 32),
    "herding": (games.Herding(), games.Conformity(low=-0.2), 64),
    "charging": (games.Charging(), Linear(high=8), 16),
    "graph": (games.build_graph("grid", rows=6, columns=6), LinearCongestion(), 32),
    "crowd": (Crowd(), Linear(), 6),
    "crowd on 16 points": (Crowd(n=16), Linear(), 16),
    "smooth SIS": (games.SIS(smooth=0.1), Infection(high=1), 4),
    "SIS": (games.SIS(T=15), Infection(high=1), 4),
    "epidemic without a closed form": (_own(games.Epidemic()), Infection(), 16),
}
_PLANNED = "quadratic", "cybersecurity", "epidemic", "lockdown", "charging", "crowd on 16 points"


def corpus(seed=0):
    """What builds each solve. Another seed gives fresh draws."""
    first = 1000 * seed
    return {
        "built in": {
            **{name: partial(drawn, *x[:2], 1, seed) for name, x in _FAMILIES.items()},
            "savings": partial(example, games.Savings(n=50), games.Pension()),
            "town": partial(town, 1),
        },
        "batches": {
            **{name: partial(drawn, *x, seed) for name, x in _FAMILIES.items()},
            "town": partial(town, 8),
            "town, less congested": partial(town, 4, 1),
        },
        "hard": {
            name: partial(Solve, *module.arguments(case))
            for module, cases in ((hard_games, hard_games.CASES), (linear_games, linear_games.HARD))
            for name, case in cases.items()
        },
        "from boxes": {
            f"{name} {x}": partial(from_box, name, x)
            for name in BOXES
            for x in (2 * seed, 2 * seed + 1)
        },
        "drawn": {f"{x}": partial(linear, x, 2 + x % 7) for x in range(first, first + 48)},
        "large": {
            **{f"drawn {x}": partial(linear, x, 64) for x in range(first, first + 4)},
            "crowd on 200 points": partial(crowd, n=200),
            "congested crowd": partial(crowd, n=100, congestion=10),
            "attracted crowd": partial(crowd, n=40, congestion=-0.3),
            "crowd on a square": partial(crowd, n=12, dims=2),
            "quadratic": partial(drawn, games.Quadratic(d=500), LinearCongestion(), 1, seed),
            "beach bar": partial(Solve, games.BeachBar(n=24), Zero(), np.full(24, 1 / 24)),
        },
        "aggregates": {
            "care": partial(Solve, Care(), Zero(), [0.9, 0.1, 0]),
            "trading": partial(trading, 11),
            "trading on 41 points": partial(trading, 41),
        },
        "planned": {
            **{x: partial(drawn, *_FAMILIES[x][:2], 1, seed, planner=True) for x in _PLANNED},
            "epidemics": partial(drawn, games.Epidemic(), Infection(), 8, seed, planner=True),
            "care": partial(Solve, Care(), Zero(), [0.9, 0.1, 0], None, {"planner": True}),
            "trading": partial(trading, 11, planner=True),
            "trading on 41 points": partial(trading, 41, planner=True),
            "SIS": partial(Solve, games.SIS(), Infection(), [0.9, 0.1], 0, {"planner": True}),
        },
        "steady": {
            "savings": partial(steady, games.Savings()),
            "savings on 500 points": partial(steady, games.Savings(n=500)),
            "crowd": partial(steady, Crowd(n=100)),
            "crowd, planned": partial(steady, Crowd(n=30), planner=True),
            "SIS": partial(steady, games.SIS()),
            "cybersecurity": partial(steady, games.Cybersecurity(discount_rate=0.1)),
            "own cybersecurity": partial(steady, _own(games.Cybersecurity(discount_rate=0.1))),
            "beach bar": partial(steady, games.BeachBar(smooth=0.5, discount_rate=1)),
            "care": partial(steady, Care()),
            "care, planned": partial(steady, Care(), planner=True),
        },
    }
