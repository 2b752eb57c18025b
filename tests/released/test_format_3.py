"""What format 3 stored. Its fingerprints must go on matching the game and the recipe."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import mfgflow
from support.commands import SMALL, metrics, run
from support.reference import errors

STORED = Path(__file__).parent / "format_3"
CHOICES = {
    "adaptive": ("u", "basis", 3, 129, 0.3, 6000, 40),
    "grid": ("u", "graph", 2, 64, 0, 1666, 16),
    "mixed": ("u_and_mu", "basis", 2, 129, 0, 150, 16),
    "planner": ("u", "basis", 3, 129, 0, 400, 40),
    "fno": ("u", "fno", 2, 9, 0, 20, 2),
}
"""What each of these runs trained with in its own release: the target, the network, its depth and
its label times, the adaptive share, the games, and the iterations of an epoch of BFGS."""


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
    # Those that this process goes without are not among the found ones.
    monkeypatch.setenv("NPY_DISABLE_CPU_FEATURES", ",".join(wide), prepend=",")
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


@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
@pytest.mark.parametrize("name", CHOICES)
def test_an_operator_of_each_kind_predicts_and_scores_as_stored(name):
    recorded = json.loads((STORED / name / "predictions.json").read_text())
    results = mfgflow.load(STORED / name).predict(**recorded["query"])
    assert (results.exploitability is None) == ("exploitability" not in recorded)
    for key in recorded.keys() - {"query"}:
        # All but u comes from a solve, which is less accurate for these two.
        allowed = 1e-4 if key != "u" and name in ("mixed", "fno") else 1e-6
        assert np.abs(getattr(results, key)[0].numpy() - recorded[key]).max() < allowed, key


def test_a_fourier_operator_of_an_odd_grid_keeps_its_meaning_when_it_is_saved_again(tmp_path):
    recorded = json.loads((STORED / "fno" / "predictions.json").read_text())
    operator = mfgflow.load(STORED / "fno")
    operator.on(operator.family.game).save(tmp_path)
    assert errors(mfgflow.load(tmp_path).predict(**recorded["query"]), recorded)[0] < 1e-6


def checkpoint_of(folder):
    return torch.load(Path(folder, "checkpoints", "last.ckpt"), weights_only=True)


def choices_in(checkpoint):
    """A row of `CHOICES`, from the state of what trained and not from the run's record."""
    network, data = checkpoint["mfgflow"]["network"], checkpoint["GamesDataModule"]
    (finish,) = checkpoint["optimizer_states"][0]["param_groups"]
    return (
        *(network["target"], network["kind"]),
        *(network["arguments"][name] for name in ("depth", "times")),
        *(data.get("adaptive", 0), data["n_samples"]),
        finish.get("iterations") or finish["max_iter"],
    )


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("name", CHOICES)
def test_a_stopped_run_resumes_with_what_it_chose_for_auto(cli, name):
    stopped = STORED / name / "stopped"
    shutil.copytree(stopped, "run")
    cli("train", "resume=run")
    assert Path("run/history.csv").read_text().startswith((stopped / "history.csv").read_text())
    before, after = checkpoint_of(stopped), checkpoint_of("run")
    assert choices_in(after) == CHOICES[name]
    begun, rounds = (x["GamesDataModule"].get("rounds", []) for x in (before, after))
    assert [x.tolist() for x in rounds[: len(begun)]] == [x.tolist() for x in begun]
    found, unbroken = metrics("run"), metrics(STORED / name)
    for key in ("train/epochs", "network/parameters", "data/adaptive", "data/unconverged"):
        assert found.get(key) == unbroken.get(key), key
    # These show the games that were drawn, and their labels.
    for key in ("baseline/affine_rmse_u", "test/std_u"):
        assert found[key] == pytest.approx(unbroken[key], rel=1e-4), key
    if name == "fno":  # Its six iterations of BFGS are too few to magnify rounding.
        assert found["test/rmse_u"] == pytest.approx(unbroken["test/rmse_u"], rel=1e-3)
    elif name == "planner":
        # A change in the weights' last digit moves this run's final loss between 3e-4 and 1.4e-3,
        # but that of its first resumed epoch by 1% only.
        losses = np.genfromtxt("run/history.csv", delimiter=",", names=True)["trainloss"]
        at_stop, *resumed = losses[len(before["history"]) - 1 :]
        assert (np.diff([at_stop, *resumed]) < 0).all()
        assert resumed[0] == pytest.approx(4.46e-3, rel=0.1)  # as in its own release
        assert resumed[-1] < (at_stop * unbroken["train/loss"]) ** 0.5
    else:  # Another processor moves the loss by a fifth, and the labels may move by 1e-6.
        assert found["train/loss"] < 2 * unbroken["train/loss"] + 1e-6**2


@pytest.mark.slow
def test_the_jobs_of_a_sweep_of_format_3_are_skipped(cli):
    shutil.copytree(STORED / "sweep", "sweep")
    swept = "model=epidemic", "model.T=1", "network.width=3,4", "hydra.sweep.dir=sweep"
    out = cli("train", "-m", *SMALL, *swept).out
    assert out.count("Finished earlier") == 2 and len(list(Path("sweep").glob("width*"))) == 2
    assert "2 of 2 jobs are finished" in cli("report", "sweep=sweep").out
