import importlib
import os
from dataclasses import dataclass

import joblib
import pytest
import torch

import mfgflow
from mfgflow.data import workers
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.games import Crowd, Family, Linear, Quadratic
from mfgflow.solver import Accurate

T = torch.linspace(0, 1, 5).double()


def sampler(family, folder, games=800, **settings):
    settings = DataSettings(n_samples=games, cache_dir=folder, **settings)
    return Sampler(family, settings, torch.device("cpu"))


def labels(made):
    return torch.cat([block.u.at(T) for block in made.blocks("train", Accurate())], 1)


def noting_processes(folder):
    """A game of a notebook, which leaves the number of each process that solves it."""

    @dataclass
    class Noted(Quadratic):
        def cost(self, control, mu):
            if mu.shape[2] % 12 == 0:
                (folder / str(os.getpid())).touch()
            return super().cost(control, mu)

    folder.mkdir()
    return Family(Noted(), Linear())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::mfgflow.MfgflowWarning")
@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_the_labels_are_the_same_whatever_the_workers(backend, tmp_path):
    family = noting_processes(tmp_path / "processes")
    here = labels(sampler(family, tmp_path / "here", workers=1))
    made = sampler(family, tmp_path / "there", workers=2 if backend == "loky" else -1)
    if backend == "loky":
        there = labels(made)
    else:
        from distributed import Client

        local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
        with Client(**local), joblib.parallel_config(backend="dask"):
            there = labels(made)
    assert torch.equal(here, there) and made.solved == 640
    assert len([*(tmp_path / "processes").iterdir()]) > 1


@pytest.mark.slow
def test_workers_never_solve_a_file_that_was_edited_since_its_import(tmp_path, monkeypatch):
    code = "from mfgflow.games import Quadratic\nclass Dear(Quadratic):\n"
    code += "    def cost(self, control, mu):\n        return super().cost(control, mu) + {}\n"
    (tmp_path / "dear_game.py").write_text(code.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    family = Family(importlib.import_module("dear_game").Dear(), Linear())
    (tmp_path / "dear_game.py").write_text(code.format(100))
    # Three workers are new processes, which see the new path.
    with pytest.warns(
        mfgflow.MfgflowWarning, match="something else in a new process|workers failed"
    ):
        assert labels(sampler(family, tmp_path / "cache", workers=3)).max() < 5


@pytest.mark.slow
def test_dear_games_are_kept_in_pieces_through_an_interruption(tmp_path, monkeypatch):
    family, solve = Family(Crowd(n=20, nu=0.3, congestion=0), Linear()), workers.Order.solve

    def once(order, pieces):
        if [*tmp_path.glob("*.safetensors")]:
            raise KeyboardInterrupt
        return solve(order, pieces)

    monkeypatch.setattr(workers.Order, "solve", once)
    with pytest.raises(KeyboardInterrupt):
        labels(sampler(family, tmp_path, 25))
    monkeypatch.undo()
    made = sampler(family, tmp_path, 25)
    kept, last = made.blocks("train", Accurate())
    games = torch.cat([kept.parameters[-1:], last.parameters])
    true = mfgflow.solve(family.game, Linear(), *family.domain.split(games)[:2], times=T)
    u = torch.cat([kept.u.at(T)[:, -1:], last.u.at(T)], 1).permute(1, 2, 0)
    assert made.solved == 4 and (u - true.u).abs().max() < 1e-5


def test_a_piece_that_another_process_has_claimed_is_left_for_last(tmp_path):
    first, second = (sampler(Family(Quadratic(), Linear()), tmp_path) for _ in range(2))
    claim, taken = second.cache.claim, []

    def with_a_rival(key, accepts):
        if not taken:
            taken.append(first.cache.claim(key, accepts))
        taken.append(claim(key, accepts))
        if len(taken) == 4:
            first.cache.release_claims()  # as when that process dies
        return taken[-1]

    second.cache.claim = with_a_rival
    assert labels(second).shape[1] == 640 and taken == [True, False, True, True]


def test_wrong_workers_are_refused():
    family = Family(Quadratic(), Linear())
    for settings, cause in (({"workers": 0}, "whole number"), ({"num_workers": 2}, "data.workers")):
        with pytest.raises(mfgflow.InputError, match=cause):
            DataSettings.of(settings, family)
