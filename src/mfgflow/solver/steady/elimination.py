"""The distribution in which a Markov chain ends, by an elimination that never subtracts.

It solves (s - Q') m = s mu, for a shift s that is far below every rate. To eliminate a state k is
to send each jump into k on to where k leads,

    Q(x, y) <- Q(x, y) + Q(x, k) Q(k, y) / (s + the sum of the rates out of k).

An LU takes that denominator from the diagonal, as a difference, and so loses any exchange that is
slower than the rounding error. Here every entry of m keeps its relative accuracy. Where the chain
has several stationary distributions, m is the one that it reaches from mu.

Source: Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for
Markov chains".
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgflow.games.jumps import Jumps

_SHIFT = 1e-280
"""s, as a share of the largest rate. Its inverse must not overflow."""
_LEAST_ELIMINATED = 16
"""A round of sparse products takes about as long as the dense elimination of so many states."""


def limit_distribution(jumps: Jumps, rates: Tensor, mu: Tensor) -> Tensor:
    """From the rates (jumps,) and one or more starts (..., d), in the shape of those starts."""
    from scipy.sparse import csr_array

    ends, d = tuple(x.numpy() for x in jumps.ends(rates.device)), len(jumps.states)
    relative = rates.clamp_min(0) / (float(rates.max().clamp_min(0)) or 1.0)
    chain = csr_array((relative.numpy(), ends), (d, d))
    return torch.from_numpy(_SHIFT * _times_spent(chain, np.full(d, _SHIFT), mu.numpy()))


def _times_spent(chain: Any, exits: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The mean time in each state of a sparse chain, which players leave at the rates `exits`.
    States that no jump joins are eliminated together."""
    from scipy.sparse import tril, triu

    if len(exits) < 4 * _LEAST_ELIMINATED or (gone := _unjoined(chain)).sum() < _LEAST_ELIMINATED:
        return start @ _dense_times(chain.toarray(), exits)
    leaving, staying = chain[gone][:, ~gone], chain[~gone]
    waits = 1 / (leaving.sum(1) + exits[gone])
    entering, onwards = staying[:, gone], leaving * waits[:, None]
    rest = staying[:, ~gone] + entering @ onwards
    times = np.empty_like(start)
    times[..., ~gone] = _times_spent(
        (tril(rest, -1) + triu(rest, 1)).tocsr(),  # A return to the same state is no jump.
        exits[~gone] + entering @ (exits[gone] * waits),
        start[..., ~gone] + start[..., gone] @ onwards,
    )
    times[..., gone] = (start[..., gone] + times[..., ~gone] @ entering) * waits
    return times


def _unjoined(chain: Any) -> np.ndarray:
    """The states with fewer neighbours than each of those has, with ties broken at random. To
    eliminate them adds few jumps."""
    source, target = (chain + chain.T).nonzero()
    d = chain.shape[0]
    rank = np.bincount(source, minlength=d) + np.random.default_rng(0).random(d)
    chosen = np.ones(d, dtype=bool)
    chosen[source[rank[source] > rank[target]]] = False
    return chosen


def _dense_times(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The mean time in each state (columns) from each start (rows), by eliminating the first half
    of the states. The diagonal of the rates is never read."""
    if len(exits) <= 1:
        return np.diag(1 / exits)
    half = len(exits) // 2
    leaving, entering = rates[:half, half:], rates[half:, :half]
    first = _dense_times(rates[:half, :half], exits[:half] + leaving.sum(1))
    onwards, detours = first @ leaving, entering @ first
    times = np.empty_like(rates)
    times[half:, half:] = second = _dense_times(
        rates[half:, half:] + entering @ onwards, exits[half:] + detours @ exits[:half]
    )
    times[half:, :half], times[:half, half:] = second @ detours, onwards @ second
    times[:half, :half] = first + onwards @ times[half:, :half]
    return times
