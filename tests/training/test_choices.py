"""The record of what a run settled."""

import dataclasses
import json
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml

import mfgflow
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.errors import InputError
from mfgflow.games import Epidemic, Family, Infection, LinearCongestion, Quadratic
from mfgflow.networks import Basis
from mfgflow.runs.choices import Choice
from mfgflow.training import Finish
from mfgflow.training.run import rehearse
from support.commands import SMALL, numbers

pytestmark = pytest.mark.usefixtures("undrawn")


def choices(game=None, terminal_cost=None, **options):
    parts = {"game": game or Epidemic(), "terminal_cost": terminal_cost or Infection()}
    return rehearse(**parts, check_game=False, **options).choices


def recorded(folder):
    return json.loads(Path(folder, "run.json").read_text())["choices"]


def test_nothing_is_left_at_auto_and_each_choice_has_its_reason():
    made = choices()
    assert {name: x.value for name, x in made.by_setting().items()} == {
        "target": "u",
        "network": "basis",
        "network.depth": 3,
        "network.times": 129,
        "basis tolerance": 3e-5,
        "data.adaptive": 0.3,
        "data.n_samples": 6000,
        "data.batch_size": 64,
        "data.labels": "trajectory",
        "optimizer.finish.iterations": 40,
    }
    assert all(x.automatic and x.reason for x in made.by_setting().values())
    assert "adaptive games" in made.depth.reason and "growing state" in made.adaptive.reason
    with pytest.raises(dataclasses.FrozenInstanceError):
        made.depth = Choice.given(2)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"finish": None}, "no second-order phase"),
        ({"n_samples": 999}, "fewer than 1,000"),
        ({"data": {"eta_weights": [50, 1, 0]}}, "eta_weights"),
        ({"target": "master_field"}, "master field"),
        ({"network": "mlp"}, "no time basis"),
    ],
)
def test_the_reason_against_adaptive_games_is_the_one_that_holds(options, reason):
    adaptive = choices(**options).adaptive
    assert adaptive.value == 0 and reason in adaptive.reason


def test_what_was_given_is_recorded_as_such_and_not_printed():
    network, finish = partial(Basis, depth=2), Finish(iterations=5)
    made = choices(network=network, finish=finish, n_samples=np.int64(1200), target="u")
    given = made.network, made.depth, made.iterations, made.n_samples, made.target
    assert json.dumps([x.value for x in given]) == '["basis", 2, 5, 1200, "u"]'
    assert not any(x.automatic for x in given)
    printed = "\n".join(made.lines())
    assert "network.times = 129" in printed and "depth" not in printed


def test_a_stiff_family_gets_more_label_times():
    times = choices(Quadratic(T=2000), LinearCongestion()).label_times
    assert times.value > 129 and "boundary layers" in times.reason


def test_a_run_prints_stores_and_logs_its_choices_and_builds_its_objects_once(cli, monkeypatch):
    built = Counter()
    for cls in (Family, DataSettings, Sampler):

        def counted(self, *given, original=cls.__init__, **options):
            built[type(self)] += 1
            original(self, *given, **options)

        monkeypatch.setattr(cls, "__init__", counted)
    out = cli("train", *SMALL, "data.adaptive=0.1", "hydra.run.dir=run").out
    assert built == {Family: 1, DataSettings: 1, Sampler: 1}
    depth = recorded("run")["depth"]
    line = f"network.depth = 3, since {depth['reason']}"
    assert line in out and line in Path("run/train.log").read_text()
    logged = yaml.safe_load(Path("run/csv/version_0/hparams.yaml").read_text())
    assert logged["choices"] == recorded("run")


@pytest.mark.slow
def test_a_resumed_run_keeps_its_choices_when_the_rules_have_changed(cli, monkeypatch):
    cli("train", *SMALL, "hydra.run.dir=run")
    before, expected = recorded("run"), numbers("run")
    for name in ("metrics.json", "checkpoints/last.ckpt"):  # So only the record can tell.
        Path("run", name).unlink()
    monkeypatch.setattr("mfgflow.training.settle._has_large_derivatives", lambda *_: (True, "new"))
    monkeypatch.setattr("mfgflow.data.pilot.Pilot.has_mixed_games", lambda _: True)
    cli("train", "resume=run")
    assert recorded("run") == before and numbers("run") == expected
    cli("train", "rerun=run", "hydra.run.dir=again")
    assert [recorded("again")[x]["value"] for x in ("depth", "target")] == [3, "u_and_mu"]


@pytest.mark.slow
def test_a_given_value_is_not_kept_for_auto_and_a_damaged_record_is_refused(cli):
    small = *SMALL, "data.adaptive=0.1", "hydra.run.dir=run"
    cli("train", *small, "network.depth=2")
    assert "network.depth, which is 2 there" in cli("train", *small, code=1).err
    marker = Path("run/run.json")
    marker.write_text(marker.read_text().replace('"reason"', '"why"'))
    assert "damaged" in cli("train", *small, code=1).err


@pytest.mark.slow
def test_u_is_the_same_target_as_auto_only_where_auto_chose_it(cli):
    """The two share the key of their settings, so only the record tells them from each other."""
    cli("train", *SMALL, "hydra.run.dir=plain")
    assert "finished run" in cli("train", *SMALL, "hydra.run.dir=plain", "target=u", code=1).err
    game = "model=sis", "model.T=12", "terminal_cost.high=1", "data.check_uniqueness=false"
    few = "data.n_samples=5", "data.n_corners=1", "data.edge_share=0"
    mixed = *SMALL, *game, *few, "hydra.run.dir=mixed"
    cli("train", *mixed)
    assert recorded("mixed")["target"]["value"] == "u_and_mu"
    before = Path("mixed/metrics.json").read_text()
    assert "target, which is u_and_mu there" in cli("train", *mixed, "target=u", code=1).err
    assert "target cannot change" in cli("train", "resume=mixed", "target=u", code=1).err
    assert "finished already" in cli("train", "resume=plain", "target=u").out
    assert Path("mixed/metrics.json").read_text() == before


@pytest.mark.slow
def test_init_hands_on_the_shape_of_its_weights(tmp_path):
    parts, quick = (Quadratic(), LinearCongestion()), {"n_samples": 20, "max_epochs": 2}
    network = partial(mfgflow.networks.Equivariant, depth=4)
    mfgflow.train(*parts, network=network, target="u_and_mu", folder=tmp_path, **quick)
    made = choices(*parts, init=tmp_path)
    assert (made.target.value, made.depth.value) == ("u_and_mu", 4) and "init" in made.depth.reason
    with pytest.raises(InputError, match="trained with depth 4, not 2"):
        choices(*parts, init=tmp_path, network=partial(network, depth=2))
