"""The sparse solves of one game's linear equations."""

import warnings

import torch

from mfgflow.games import Crowd
from mfgflow.games.base import jumps_of
from mfgflow.solver.time.sweeps import Sweeps, pattern_of


def test_a_step_that_overflows_comes_back_not_finite_and_without_a_warning():
    jumps = jumps_of(Crowd(n=6))
    lengths, rates = torch.ones(3).double(), torch.ones(len(jumps), 3).double()
    sweeps = Sweeps(pattern_of(jumps), 4, lengths, rates, 0.0)
    source = torch.full((6, 12), 1e308, dtype=torch.float64)
    with warnings.catch_warnings(action="error"):
        assert not sweeps.forward(source).isfinite().all()
        assert not sweeps.backward(source).isfinite().all()
