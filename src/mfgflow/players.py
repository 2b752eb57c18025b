"""Finitely many players who jump at the equilibrium's rates."""

from dataclasses import dataclass

import numpy as np
import torch

from mfgflow.errors import InputError, require_count, require_flag, warn
from mfgflow.resources import require_memory
from mfgflow.results import Results


@dataclass
class Simulation:
    t: np.ndarray
    """(times,)"""
    states: np.ndarray
    """(times, players): the index of each player's state"""
    mu: np.ndarray
    """(times, d): the share of the players in each state"""


def simulate(
    results: Results, players: int, game: int = 0, seed: int = 0, react: bool = False
) -> Simulation:
    """Players of one game of `results`, which must hold `rates`.

    Rates are taken as linear between the times of `results`, and jumps are drawn exactly for
    those rates, by thinning. Ask for enough times to follow the rates.

    Args:
        results: A solution or a prediction, made with `rates=True`.
        players: How many players to draw from the initial distribution.
        game: The index of the game within `results`.
        seed: The seed of the draws.
        react: Whether the players read a master field at their own empirical distribution, which
            they look at anew at each of the times. Otherwise they are independent.
    """
    require_flag("react", react)
    if react and results.feedback is None:
        raise InputError("Players can react only to a prediction with target=master_field.")
    if results.rates is None or results.mu is None:
        raise InputError("simulate needs the jump rates; solve or predict with rates=True.")
    require_count("players", players)
    require_count("game", game, 0, len(results.u) - 1)
    t, rates, flow = (
        x.detach().cpu().numpy() for x in (results.t, results.rates[game], results.mu[game])
    )
    if (np.diff(t) < 0).any():
        raise InputError("simulate needs increasing times.")
    require_memory(players * (4 * len(t) + 64), "This simulation", "Use fewer players or times.")
    d, rng = len(results.states), np.random.default_rng(seed)
    outgoing, targets = _outgoing(results)
    rates = np.pad(rates, ((0, 0), (0, 1)))  # a last jump of rate zero pads the table
    states = np.empty((len(t), players), dtype=np.int32)
    states[0] = rng.choice(d, size=players, p=flow[0] / flow[0].sum())
    for step, length in enumerate(np.diff(t)):
        ends = rates[step : step + 2]
        if react and results.feedback is not None:
            shares = torch.from_numpy(np.bincount(states[step], minlength=d) / players)
            ends[:, :-1] = results.feedback(game, results.t[step : step + 2].detach(), shares)
        before, after = ends[:, outgoing].cumsum(2)
        bound = max(before.max(), after.max(), 1e-300)
        state = states[step + 1] = states[step].copy()
        moving, clock = np.arange(players), np.zeros(players)
        while len(moving):
            clock = clock + rng.exponential(1 / bound, len(moving))
            moving, clock = moving[clock < length], clock[clock < length]
            here, share = state[moving], clock[:, None] / length
            cumulative = (1 - share) * before[here] + share * after[here]
            choice = (cumulative <= bound * rng.random((len(moving), 1))).sum(1)
            state[moving] = targets[here, choice]
        states[step + 1] = state
    mu = np.stack([np.bincount(row, minlength=d) for row in states]) / players
    if not react and (gap := abs(mu - flow).max()) > 0.01 + 3 / players**0.5:
        warn(
            f"The players are {gap:.2g} from mu, which chance does not explain. The times are too "
            "few to follow the rates; solve or predict with more."
        )
    return Simulation(t, states, mu)


def _outgoing(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """For each state, its jumps' indices and their targets; spare places mean staying put."""
    index = {name: i for i, name in enumerate(results.states)}
    sources = [index[source] for source, _ in results.jumps]
    width = np.bincount(sources).max()
    outgoing = np.full((len(index), width), len(sources))
    targets = np.repeat(np.arange(len(index))[:, None], width + 1, 1)
    used = np.zeros(len(index), dtype=int)
    for jump, (source, (_, target)) in enumerate(zip(sources, results.jumps, strict=True)):
        outgoing[source, used[source]], targets[source, used[source]] = jump, index[target]
        used[source] += 1
    return outgoing, targets
