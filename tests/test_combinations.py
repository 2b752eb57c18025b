"""Drawn games with several features at once, on the CPU and on the stand-in for a GPU."""

import pytest

from support.combined_games import FEATURES, Draw
from support.commands import run_support_module

SEEDS = (5, 8, 11, 27)


def test_the_draws_have_every_feature_between_them():
    assert frozenset().union(*(Draw.of(seed).features for seed in SEEDS)) == {*FEATURES}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_each_answer_is_refused_or_passes_its_checks(seed, tmp_path):
    outcomes = run_support_module("combinations", str(seed), folder=tmp_path).split()
    assert len(outcomes) == 6 and {*outcomes[1:]} <= {"checked", "refused"}
