"""Solving, training, predicting and their gradients on a stand-in for a GPU."""

import json
import os
import subprocess
import sys

import pytest

from support.commands import ROOT

CASES = {
    "solves": 12,
    "gradients_of_solves": 9,
    "trains": 10,
    "every_game": 15,
    "every_network": 12,
    "every_target": 4,
}


@pytest.mark.slow
@pytest.mark.parametrize(("part", "count"), CASES.items())
def test_a_second_device_gives_what_the_cpu_gives(part, count, tmp_path):
    folders = filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])
    env = os.environ | {"PYTHONPATH": os.pathsep.join(folders), "MFGFLOW_CACHE": str(tmp_path)}
    line = [sys.executable, "-m", "support.on_second_device", part]
    done = subprocess.run(line, env=env, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]
    gaps = json.loads(done.stdout.splitlines()[-1])
    assert len(gaps) == count and all(gap < 1e-5 for gap in gaps.values()), gaps
