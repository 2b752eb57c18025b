"""Solving, training, predicting and their gradients on a stand-in for a GPU."""

import json

import pytest

from support.commands import run_support_module

CASES = {
    "solves": 13,
    "gradients_of_solves": 9,
    "trains": 10,
    "every_game": 15,
    "every_network": 12,
    "every_target": 4,
    "large_batches": 3,
}


@pytest.mark.slow
@pytest.mark.parametrize(("part", "count"), CASES.items())
def test_a_second_device_gives_what_the_cpu_gives(part, count, tmp_path):
    gaps = json.loads(run_support_module("on_second_device", part, folder=tmp_path))
    assert len(gaps) == count and all(gap < 1e-5 for gap in gaps.values()), gaps
