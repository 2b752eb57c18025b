"""Games whose rates are linear in the control and the crowd, given by plain arrays."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from mfgflow import Game
from mfgflow.games import Linear

_FILE = Path(__file__).parents[1] / "references" / "linear_games.json"
HARD = {case["name"]: case for case in json.loads(_FILE.read_text())}
"""Drawn games that were found to be hard."""
_BY_JUMP = ("base", "gain", "contagion", "effort", "price")


@dataclass(kw_only=True)
class LinearRates(Game):
    """Jump j goes from `source` to `target` at the rate base + gain a + contagion mu(target). Its a
    lies in [0, 1], and costs effort a^2 / 2 + price a. A state x also costs fixed(x) and the sum
    over y of coupling(x, y) mu(y)."""

    source: list
    target: list
    base: list
    gain: list
    contagion: list
    effort: list
    price: list
    fixed: list
    coupling: list

    control_bounds = (0.0, 1.0)

    @cached_property
    def states(self):
        return [str(x) for x in range(len(self.fixed))]

    @cached_property
    def jumps(self):
        return [(str(x), str(y)) for x, y in zip(self.source, self.target, strict=True)]

    @cached_property
    def arrays(self):
        with torch.inference_mode(False):
            return {
                name: torch.tensor(getattr(self, name), dtype=torch.float64)[..., None, None]
                for name in (*_BY_JUMP, "fixed", "coupling")
            }

    def best_control(self, u, mu):
        x = self.arrays
        saving = -x["gain"] * self.gains(u) - x["price"]
        return (saving / x["effort"].clamp_min(1e-200)).clamp(0, 1)

    def rates(self, a, mu):
        x, target = self.arrays, self.jump_ends(mu.device)[1]
        return x["base"] + x["gain"] * a + x["contagion"] * mu[target]

    def cost(self, a, mu):
        x = self.arrays
        crowding = torch.tensordot(x["coupling"][..., 0, 0], mu, 1)
        return self.sum_by_source(a * (x["effort"] * a / 2 + x["price"])) + x["fixed"] + crowding


def arguments(case):
    """What `mfgflow.solve` takes first."""
    names = "T", "source", "target", *_BY_JUMP, "fixed", "coupling"
    return LinearRates(**{name: case[name] for name in names}), Linear(), case["eta"], case["kappa"]


def drawn(seed, d):
    """A ring with chords. The scales of the rates, the costs, the horizon and the coupling each
    span one or two orders of magnitude. A fifth of the small games are bang-bang."""
    rng = np.random.default_rng([seed, d])

    def between(low, high, *size):
        return np.exp(rng.uniform(np.log(low), np.log(high), size or None))

    pairs = [(x, (x + 1) % d) for x in range(d)] + [*map(tuple, rng.integers(d, size=(2 * d, 2)))]
    source, target = np.array([*dict.fromkeys(x for x in pairs if x[0] != x[1])]).T
    jumps, rate, unit = len(source), between(0.3, 15), between(0.1, 10)

    def some(share):
        return rng.random(jumps) * (rng.random(jumps) < share)

    own, mixing = rng.random(d), rng.normal(size=(d, d)) / d**0.5
    is_bang_bang, is_contagious = d <= 8 and rng.random() < 0.2, rng.random() < 0.4
    arrays = {
        "source": source,
        "target": target,
        "base": rate * some(0.5),
        "gain": rate * rng.uniform(0.5, 2.5, jumps),
        "contagion": 2 * rate * some(0.3) * is_contagious,
        "effort": unit * between(0.05, 5, jumps) * (not is_bang_bang),
        "price": 0.3 * unit * rng.random(jumps),
        "fixed": unit * rng.random(d),
        # The first part is monotone, and the second makes the crowd go round.
        "coupling": unit * between(0.1, 10) * (np.diag(own) + rng.random() * (mixing - mixing.T)),
        "eta": rng.dirichlet(np.full(d, between(0.2, 5))),
        "kappa": unit * rng.random(d),
    }
    return {"T": float(between(0.5, 20))} | {name: x.tolist() for name, x in arrays.items()}


def gaps_by_scipy(case, results):
    """How far u is from the best response to mu, and mu from the flow that this reply makes, by
    SciPy's ODE solver alone. `results` must have enough times to interpolate mu. A best response
    does not determine the flow of a mixed equilibrium, so that has only the first gap."""
    x = {name: np.asarray(values) for name, values in case.items()}
    source, target, d = x["source"], x["target"], len(x["eta"])
    t, u, mu = results.t.numpy(), results.u[0].numpy(), results.mu[0].numpy()
    flow = CubicSpline(t, mu)

    def play(u, mu):
        gain = u[target] - u[source]
        a = np.clip((-x["gain"] * gain - x["price"]) / np.maximum(x["effort"], 1e-200), 0, 1)
        rates = x["base"] + x["gain"] * a + x["contagion"] * mu[target]
        return rates, rates * gain + a * (x["effort"] * a / 2 + x["price"])

    def backward(s, u):
        return -np.bincount(source, play(u, flow(s))[1], d) - x["fixed"] - x["coupling"] @ flow(s)

    def forward(s, mu):
        flux = play(reply(s), mu)[0] * mu[source]
        return np.bincount(target, flux, d) - np.bincount(source, flux, d)

    options = {"rtol": 1e-10, "atol": 1e-11, "dense_output": True, "method": "DOP853"}
    options["max_step"] = t[-1] / 500  # Within a longer step, SciPy's dense output can be off.
    reply = solve_ivp(backward, (t[-1], 0), x["kappa"], **options).sol
    if results.mixed:
        return (abs(reply(t).T - u).max(),)
    moved = solve_ivp(forward, (0, t[-1]), x["eta"], **options).sol
    return abs(reply(t).T - u).max(), abs(moved(t).T - mu).max()
