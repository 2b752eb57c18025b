"""Small games with a random choice of features, each of which can be written in several ways.

A player raises each rate by a control a in [0, 1.5], and pays effort a^2 / 2 + price q a for it,
besides a rent and a congestion. The costs are monotone and any contagion is weak, so that there is
one equilibrium.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from mfgflow import Actions, Game, Population, Vector
from mfgflow.games import Grid

FEATURES = (
    *("vector", "time", "discount", "derived", "actions"),
    *("aggregate", "populations", "grid", "contagion"),
)
_TOP = 1.5


@dataclass(frozen=True)
class Draw:
    seed: int
    features: frozenset[str]
    reordered: bool = False
    money: float = 1.0
    """So many of this game's units make one unit of the drawn game's money."""
    clock: float = 1.0
    """The same for its time."""

    @classmethod
    def of(cls, seed):
        chosen = np.random.default_rng([seed, 0]).random(len(FEATURES)) < 0.4
        return cls(seed, frozenset(np.array(FEATURES)[chosen].tolist()))

    def rewritten(self):
        """With its states in another order, other units, and its best control given or taken."""
        money, clock = 10 ** np.random.default_rng([self.seed, 1]).uniform([-0.5, -2], [2, 2])
        features = self.features ^ {"derived"}
        return replace(self, features=features, reordered=True, money=money, clock=clock)

    def __contains__(self, feature):
        return feature in self.features

    @cached_property
    def layout(self):
        return Layout(self)

    def game(self):
        layout, fields = self.layout, {"congestion": self.layout.congestion}
        fields |= {"T": layout.T * self.clock, "discount_rate": layout.discount / self.clock}
        fields |= {"rent": layout.rent.tolist()} if "vector" in self else {}
        return _class_of(self)(**fields)

    def query(self):
        """eta and kappa, for the terminal cost `Linear`."""
        layout = self.layout
        return layout.eta[layout.order], self.money * layout.kappa[layout.order]


class Layout:
    """The drawn numbers, with the states in the drawn order."""

    def __init__(self, draw):
        rng, groups = np.random.default_rng([draw.seed, 2]), 1 + ("populations" in draw)
        size = int(rng.integers(2, 6 - groups))
        self.grid = Grid(size, high=size - 1, layers=("x", "y")[:groups])
        self.states, d = self.grid.states, groups * size
        self.groups = np.arange(d).reshape(groups, size)
        self.shares = [1.0] if groups == 1 else [0.3, 0.7]
        if "grid" in draw:  # Each state has a control for each direction, also towards a wall.
            self.jumps, self.source = self.grid.jumps, np.tile(np.arange(d), 2)
            beside = np.arange(d) % size + np.array([[1], [-1]])
            self.target = (beside.clip(0, size - 1) + np.arange(d) // size * size).ravel()
        else:
            pairs = {
                (x, y) for own in self.groups for x, y in zip(own, np.roll(own, 1), strict=True)
            }
            pairs |= {tuple(rng.choice(own, 2, replace=False)) for own in self.groups}
            self.source, self.target = np.array(sorted(pairs)).T
            self.jumps = [(self.states[x], self.states[y]) for x, y in sorted(pairs)]
        self.base = rng.uniform(0.05, 0.5, 1 if "grid" in draw else len(self.source))
        self.effort, self.rent = rng.uniform(0.5, 2, len(self.source)), rng.uniform(0, 2, d)
        self.T, self.congestion, self.price = rng.uniform([0.5, 0.2, 0.1], [2.5, 2, 1]).tolist()
        self.discount = rng.uniform(0.05, 1) * ("discount" in draw)
        self.contagion = rng.uniform(0.1, 0.5) * ("contagion" in draw)
        self.eta = np.concatenate([x * rng.dirichlet(np.full(size, 2)) for x in self.shares])
        self.kappa = rng.random(d)
        self.order = np.roll(np.arange(d)[::-1], d // 3) if draw.reordered else np.arange(d)


def _class_of(draw):
    layout = draw.layout
    source, target, order, back = (
        x.tolist() for x in (layout.source, layout.target, layout.order, layout.order.argsort())
    )

    def column(values, like):
        return like.new_tensor(values)[:, None, None]

    def speed(mu):
        return 1 + layout.contagion * mu[back][target]

    def best_control(self, u, mu, q=None):
        gain = speed(mu) * (u[back][source] - u[back][target]) / draw.money
        gain = gain if q is None else gain - layout.price * q
        return (gain / column(layout.effort, u)).clamp(0, _TOP)

    def rates(self, control, mu):
        raised = control * speed(mu)
        if "grid" not in draw:
            return (column(layout.base, mu) + raised) / draw.clock
        forward, backward = raised.chunk(2)
        return layout.grid.rates(torch.cat([forward, -backward]), layout.base.item()) / draw.clock

    def cost(self, control, mu, t=None, q=None):
        effort = column(layout.effort, mu) * control**2 / 2
        effort = effort if q is None else effort + layout.price * q * control
        rent = self.rent if "vector" in draw else column(layout.rent, mu)
        if t is not None:
            rent = rent * (1 + torch.sin(3 * t / draw.clock) / 2 + (t >= 0.4 * self.T))
        own = torch.zeros_like(mu).index_add(0, mu.new_tensor(source).long(), effort)
        return (own + rent + self.congestion * mu[back])[order] * draw.money / draw.clock

    members = {"states": [layout.states[x] for x in order], "jumps": layout.jumps}
    members |= {"controls": len(source), "rates": rates, "__annotations__": {"congestion": float}}
    members["cost"] = {
        (False, False): lambda self, a, mu: cost(self, a, mu),
        (True, False): lambda self, a, mu, t: cost(self, a, mu, t),
        (False, True): lambda self, a, mu, q: cost(self, a, mu, q=q),
        (True, True): cost,
    }["time" in draw, "aggregate" in draw]
    if "actions" in draw:
        members["actions"] = Actions(0.0, 0.6, _TOP)
    else:
        members["control_bounds"] = 0.0, _TOP
        members |= {} if "derived" in draw else {"best_control": best_control}
    if "aggregate" in draw:
        members["aggregate"] = lambda self, a, mu: (mu[back][source] * a).sum(0, keepdim=True)
    if "vector" in draw:
        members["__annotations__"]["rent"] = Vector
    if "time" in draw and draw.seed % 3:  # The others leave their break to be found.
        members["breaks"] = property(lambda self: (0.4 * self.T,))
    if "populations" in draw:
        members["populations"] = [
            Population(name, share, [layout.states[x] for x in own])
            for name, share, own in zip("xy", layout.shares, layout.groups, strict=True)
        ]
    if "grid" in draw and not draw.reordered:
        members["grid"] = layout.grid
    return dataclass(kw_only=True)(type(f"Drawn{draw.seed}", (Game,), members))
