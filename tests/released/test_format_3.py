"""What format 3 stored. Its fingerprints must go on matching the game and the recipe."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mfgflow
from support.commands import metrics, run
from support.reference import errors

STORED = Path(__file__).parent / "format_3"


@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
def test_an_operator_gives_the_same_predictions(own_parts):
    recorded = json.loads((STORED / "predictions.json").read_text())
    operator = mfgflow.load(STORED / "whole", own_parts.Bridge, network=own_parts.Small)
    assert max(errors(operator.predict(**recorded["query"]), recorded)) < 1e-6


@pytest.mark.slow
@pytest.mark.usefixtures("in_empty_folder")
def test_a_stopped_run_reuses_its_cache_and_ends_like_the_unbroken_one(own_parts, monkeypatch):
    # The stored games were drawn without NumPy's AVX-512 powers, whose last digit can differ.
    # Only a new process can go without them.
    extensions = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    wide = [name for name in extensions if name.startswith(("AVX512", "X86_V4"))]
    monkeypatch.setenv("NPY_DISABLE_CPU_FEATURES", " ".join(wide))
    monkeypatch.setenv("PYTHONPATH", str(Path(own_parts.__file__).parent))
    shutil.copytree(STORED / "stopped", "run")
    shutil.copytree(STORED / "cache", "cache")
    trust = "trust=[own_parts.Bridge,own_parts.Small,own_parts.log_cosh]"
    run("train", "resume=run", trust, cwd=".")
    begun = (STORED / "stopped" / "history.csv").read_text()
    assert Path("run/history.csv").read_text().startswith(begun)
    stored = [*(STORED / "cache").glob("*.safetensors")]
    assert all(x.read_bytes() == Path("cache", x.name).read_bytes() for x in stored)
    # Only the games near the faces are new, which that run did not test.
    assert len([*Path("cache").glob("*.safetensors")]) == len(stored) + 1
    found, unbroken = metrics("run"), metrics(STORED / "whole")
    for key in ("train/epochs", "train/loss", "val/loss", "test/rmse_u", "test/rmse_mu"):
        assert found[key] == pytest.approx(unbroken[key], rel=1e-3), key
