"""Games near the faces of the box, and training games that are drawn where the operator is
worst."""

from functools import partial

import lightning
import pytest
import torch

import mfgflow
from mfgflow import InputError, MfgflowWarning
from mfgflow.data import adaptive
from mfgflow.data.draws import Draws
from mfgflow.data.settings import DataSettings
from mfgflow.games import (
    Epidemic,
    Family,
    Infection,
    LinearCongestion,
    Quadratic,
    Zero,
    build_graph,
)
from mfgflow.training import Finish
from mfgflow.training.run import rehearse
from support.commands import SMALL, numbers

pytestmark = pytest.mark.usefixtures("undrawn", "in_empty_folder")
EPIDEMIC = Epidemic(), Infection()
QUICK = {"n_samples": 100, "enable_progress_bar": False, "max_epochs": 8}
train = partial(mfgflow.train, Quadratic(), LinearCongestion(), data={"adaptive": 0.1}, **QUICK)


@pytest.mark.parametrize("terminal_cost", [Infection(), Zero()])
def test_candidates_reach_the_faces_and_are_no_test_games(terminal_cost):
    family = Family(Epidemic(), terminal_cost)
    draws = Draws(family, DataSettings(n_samples=2000))
    candidates = draws.block("candidate", 0, 6000).games
    streams = (draws.stream(name, draws.settings.count(name)) for name in ("test", "edge", "face"))
    tests = torch.cat([x.games for stream in streams for x in stream])
    assert torch.cdist(candidates, tests, p=torch.inf).min() > 0
    infected, (low, high) = candidates[:, 1], family.domain.box()
    assert (infected == 0).sum() > 100 and ((infected > 0) & (infected < 1e-5)).sum() > 100
    assert ((candidates >= low) & (candidates <= high)).all()
    assert candidates[:, :3].sum(1) == pytest.approx(torch.ones(6000))


@pytest.mark.parametrize("epochs", [range(1), range(2, 5), range(30, 120)])
def test_every_round_takes_place_and_the_last_games_are_learned(epochs):
    assert sum(adaptive.round_sizes(29)) == 29 and adaptive.round_sizes(3) == [1, 1, 1]
    assert adaptive.rounds_due(29, epochs.start - 1, epochs) == 0
    assert adaptive.rounds_due(29, epochs[2 * len(epochs) // 3], epochs) == 8


def test_a_round_picks_the_games_with_the_largest_true_errors(trained):
    operator = mfgflow.load(trained)
    family, draws = operator.family, Draws(operator.family, DataSettings())
    candidates = draws.block("candidate", 0, 200).games

    def errors(games):
        asked = operator.domain.arguments(games)
        true = mfgflow.solve(family.game, family.terminal_cost, **asked).u
        return (operator.u(**asked) - true).abs().amax((1, 2))

    chosen = errors(adaptive.hardest_games(operator, draws, 0, 20))
    assert chosen.min() > errors(candidates).quantile(0.8)


class Stop(lightning.Callback):
    epoch = None

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch:
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"network": "mlp", "finish": None}], ids=["tuned", "mlp"])
def test_a_run_resumes_exactly_between_its_rounds(options):
    stop = Stop()
    whole = train(folder="whole", callbacks=stop, **options)
    stop.epoch = 4
    with pytest.raises(KeyboardInterrupt):
        train(folder="broken", callbacks=stop, checkpoint_seconds=0, **options)
    saved = torch.load("broken/checkpoints/last.ckpt")["GamesDataModule"]["rounds"]
    assert 0 < len(saved) < 8
    stop.epoch = None
    train(folder="broken", callbacks=stop, **options)
    assert numbers("broken") == numbers("whole") and whole.metrics["data/adaptive"] == 8


@pytest.mark.slow
def test_adaptive_games_lower_the_errors_at_corners_and_faces():
    options = {"n_samples": 600, "max_epochs": 40, "finish": Finish(iterations=16)}
    options["network"] = partial(mfgflow.networks.Basis, depth=2)
    blind, drawn = (
        mfgflow.train(*EPIDEMIC, data={"adaptive": share}, **options).metrics for share in (0, 0.3)
    )
    for key in ("test/edge_max_u", "test/face_max_u"):
        assert drawn[key] < blind[key] / 2


def test_auto_is_adaptive_only_for_the_tuned_recipe_where_a_mass_grows():
    def chosen(parts=EPIDEMIC, **options):
        plan = rehearse(game=parts[0], terminal_cost=parts[1], check_game=False, **options)
        return plan.sampler.settings.adaptive, plan.network.arguments["depth"]

    assert chosen() == (0.3, 3)
    assert chosen(data={"adaptive": 0}) == chosen(finish=None) == (0, 2)
    assert chosen(data={"eta_weights": [50, 1, 0]}) == (0, 2)
    assert chosen((Quadratic(), LinearCongestion())) == (0, 2)
    assert chosen(network="mlp") == (0, 4)


@pytest.mark.slow
def test_auto_is_not_taken_for_the_number_that_shares_its_key(cli):
    small = *SMALL, "data.adaptive=0.1", "hydra.run.dir=run"
    cli("train", *small)
    assert "network.depth, which is 3 there" in cli("train", *small, "network.depth=2", code=1).err


def test_what_cannot_be_adaptive_is_refused_and_an_early_end_is_told():
    with pytest.raises(InputError, match="cannot help network=graph"):
        mfgflow.train(build_graph(), LinearCongestion(), data={"adaptive": 0.2})
    with pytest.raises(InputError, match="adaptive must be"):
        train(data={"adaptive": 1})
    with pytest.warns(MfgflowWarning, match="stopped with 0 of its 8 adaptive games"):
        train(max_steps=2)
