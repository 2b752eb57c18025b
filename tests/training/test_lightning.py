"""The two Lightning classes under a stock Trainer, and `mfgflow.train`."""

import csv
import json
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

import mfgflow
from mfgflow import InputError
from mfgflow.games import Family, LinearCongestion, Quadratic
from mfgflow.networks import MLP, best_for
from mfgflow.training import Finish
from support.commands import SMALL, metrics, numbers, wandb_runs

pytestmark = [
    pytest.mark.usefixtures("undrawn", "in_empty_folder"),
    pytest.mark.filterwarnings("ignore::UserWarning:lightning"),
]
PARTS = Quadratic(d=3), LinearCongestion()
FAMILY = Family(*PARTS)
GAME = [0.2, 0.3, 0.5], [0.1, 0.5, 0.9]
QUICK = {"n_samples": 100, "enable_progress_bar": False}


def stock(**options):
    return lightning.Trainer(**{"enable_progress_bar": False, "logger": False, **options})


def games(n_samples=100, batch_size=16):
    return mfgflow.GamesDataModule(FAMILY, n_samples=n_samples, batch_size=batch_size)


def stop_at_once(trainer, *_):
    trainer.should_stop = True


class Stop(lightning.Callback):
    """Breaks a run off at the start of an epoch, as Ctrl-C would."""

    def __init__(self, at):
        self.epoch = at

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch:
            self.epoch = None
            raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize("network", [MLP, best_for])
def test_a_stock_trainer_fits_tests_and_checkpoints(network):
    torch.manual_seed(0)  # or the first weights would depend on the tests that ran before
    data, module = games(300, 64), mfgflow.FlowMapModule(network(FAMILY.domain))
    trainer = stock(max_epochs=20, logger=CSVLogger("logs"), callbacks=[LearningRateMonitor()])
    trainer.fit(module, data)
    assert trainer.global_step == (20 * 4 if network is MLP else 5 * 4 + 15)
    (result,) = trainer.test(module, data, verbose=False)
    error = module.operator().u(*GAME) - mfgflow.solve(*PARTS, *GAME).u
    assert error.abs().max() < 10 * result["test/rmse_u"] < (0.5 if network is MLP else 3e-4)

    path = trainer.checkpoint_callback.best_model_path
    assert torch.load(path, weights_only=True)["global_step"] == trainer.global_step
    loaded = mfgflow.FlowMapModule.load_from_checkpoint(path)
    assert torch.equal(loaded.operator().u(*GAME), module.operator().u(*GAME))
    assert stock().test(loaded, games(300, 64), verbose=False) == [result]
    rows = list(
        csv.DictReader(Path(trainer.logger.log_dir, "metrics.csv").read_text().splitlines())
    )
    for key in ("train/loss", "val/loss"):
        logged = [float(row[key]) for row in rows if row[key]]
        assert logged == pytest.approx([row[key] for row in module.history]) and len(logged) == 20


def test_loaders_yield_each_game_once_in_minibatches():
    batches = list(games().train_dataloader())
    assert [tuple(x.shape) for x in batches[0]] == [(16, 6), (16, 8), (16, 8, 3)]
    assert len(torch.cat([batch[0] for batch in batches]).unique(dim=0)) == 80
    parameters, t, u = (x[0] for x in batches[0])
    assert (mfgflow.solve(*PARTS, parameters[:3], parameters[3:], times=t).u - u).abs().max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed", "bf16-true"])
def test_precision_reaches_the_core_alone(precision):
    module = mfgflow.FlowMapModule("auto", finish="auto" if "64" in precision else None)
    trainer, data = stock(max_epochs=4, precision=precision), games()
    trainer.fit(module, data)
    (result,) = trainer.test(module, data, verbose=False)
    assert result["test/rmse_u"] < 1.2 * result["baseline/affine_rmse_u"]
    module.operator().save("operator")
    loaded = mfgflow.load("operator")
    expected = {"64-true": torch.float64, "bf16-mixed": torch.float32, "bf16-true": torch.bfloat16}
    assert loaded.network.dtype == expected[precision]
    assert torch.equal(loaded.u(*GAME), module.operator().u(*GAME))


@pytest.mark.slow
@pytest.mark.parametrize("epoch", [1, 2, 5])
def test_a_stock_checkpoint_resumes_exactly_in_either_phase(epoch):
    def fit(**options):
        torch.manual_seed(0)
        module = mfgflow.FlowMapModule("auto")
        saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1, auto_insert_metric_name=False)
        stock(max_epochs=8, callbacks=[saver]).fit(module, games(), **options)
        return module.operator().u(*GAME)

    assert torch.equal(fit(), fit(ckpt_path=f"saved/{epoch - 1}.ckpt"))


def test_lightnings_clipping_and_early_stopping_act():
    class Norms(lightning.Callback):
        seen = []

        def on_train_batch_end(self, trainer, module, *_):
            self.seen.append(torch.nn.utils.get_total_norm([w.grad for w in module.parameters()]))

    stopper = EarlyStopping("val/loss", min_delta=10, patience=2)
    trainer = stock(max_epochs=50, gradient_clip_val=1e-3, callbacks=[Norms(), stopper])
    trainer.fit(mfgflow.FlowMapModule("mlp"), games())
    assert trainer.current_epoch == 3 and max(Norms.seen) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": "bf16-mixed"}, "too coarse for its line search"),
        ({"max_epochs": -1, "max_time": "00:00:00:05"}, "max_epochs or max_steps must be set"),
        ({"overfit_batches": 1}, "takes all games"),
        ({"limit_train_batches": 0.5}, "leaves none"),
        ({"val_check_interval": 2}, "less than val_check_interval"),
        ({"strategy": "ddp_spawn"}, "strategy=ddp"),
        ({"precison": 64}, "Did you mean 'precision'"),
        ({"callbacks": [print]}, "is no Callback"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, message):
    with pytest.raises(InputError, match=message):
        mfgflow.train(*PARTS, folder="run", **QUICK, **options)
    assert not Path("run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "steps", "epochs"),
    [
        ({"fast_dev_run": True}, 1, 1),
        ({"max_steps": 7}, 7, 2),
        ({"max_epochs": -1, "max_steps": 12}, 12, 3),
        ({"accumulate_grad_batches": 2}, 9, 3),
        ({"limit_train_batches": 0.4}, 6, 3),
        ({"overfit_batches": 2}, 6, 3),
        ({"val_check_interval": 2}, 15, 3),
        ({"check_val_every_n_epoch": 25}, 15, 3),
        ({"callbacks": LambdaCallback(on_train_batch_end=stop_at_once)}, 1, 1),
    ],
)
def test_trainer_arguments_pass_through(options, steps, epochs):
    options = {"max_epochs": 3, "data": {"batch_size": 16}, **QUICK, **options}
    run = mfgflow.train(*PARTS, finish=None, folder="run", **options)
    assert (run.history[-1]["step"], run.metrics["train/epochs"]) == (steps, epochs)
    # These two validate on a part of the games, or before the last step.
    is_of_saved = not options.keys() & {"overfit_batches", "val_check_interval"}
    logged = pytest.approx(run.history[-1]["val/loss"], rel=1e-5)
    assert (run.metrics["val/loss"] == logged) == is_of_saved


@pytest.mark.slow
def test_max_time_ends_a_run_that_has_no_other_end():
    endless = {"max_epochs": -1, "finish": None, "scheduler": None, **QUICK}
    assert mfgflow.train(*PARTS, max_time="00:00:00:02", **endless).history
    with pytest.raises(InputError, match="never end"):
        mfgflow.train(*PARTS, **endless)


@pytest.mark.slow
def test_python_and_the_command_make_the_same_run(cli):
    run = mfgflow.train(*PARTS, vary={"b": (2, 6)}, n_samples=40, max_epochs=4, folder="python")
    cli("train", *SMALL, "+vary.b=[2,6]", "hydra.run.dir=command")
    cli("train", "rerun=python", "hydra.run.dir=again")
    assert numbers("python") == numbers("command") == numbers("again")
    assert run.metrics == metrics("python") and len(run.history) == 4
    assert f"{run.metrics['test/rmse_u']:.3g}" in cli("evaluate", "run=python").out
    with pytest.raises(InputError, match="holds a finished run"):
        mfgflow.train(*PARTS, vary={"b": (2, 6)}, n_samples=40, max_epochs=4, folder="python")


def test_without_a_folder_nothing_is_written():
    assert mfgflow.train(*PARTS, max_epochs=2, **QUICK).folder is None
    assert not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"scheduler": partial(ReduceLROnPlateau, patience=0, threshold=0.5), "finish": None},
        {"max_steps": 15, "finish": None, "scheduler": partial(StepLR, step_size=2)},
        {"precision": 64, "early_stopping": 2},
    ],
    ids=["plateau", "max_steps", "float64"],
)
def test_an_interrupted_call_continues_exactly(options):
    options |= {"max_epochs": 10, "checkpoint_seconds": 0, **QUICK}
    whole = mfgflow.train(*PARTS, **options)
    callbacks = [Stop(3)]
    with pytest.raises(KeyboardInterrupt):
        mfgflow.train(*PARTS, folder="run", callbacks=callbacks, **options)
    resumed = mfgflow.train(*PARTS, folder="run", callbacks=callbacks, **options)
    for key in ("lr", "step", "train/loss", "val/loss"):
        assert [row.get(key) for row in resumed.history] == [row.get(key) for row in whole.history]
    assert torch.equal(resumed.operator.u(*GAME), whole.operator.u(*GAME))


def test_the_plateau_scheduler_follows_the_validation_loss():
    plateau = partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.99)
    options = {"max_epochs": 7, "check_val_every_n_epoch": 2, "finish": None, **QUICK}
    run = mfgflow.train(*PARTS, scheduler=plateau, **options)
    assert [row["lr"] / 3e-3 for row in run.history] == [1, 1, 1, 1, 0.5, 0.5, 0.25]


@pytest.mark.parametrize(("loss", "power"), [(torch.nn.L1Loss(), 1), (torch.nn.MSELoss(), 2)])
def test_a_loss_is_logged_in_the_units_of_u(loss, power):
    data, module = games(), mfgflow.FlowMapModule("mlp", loss=loss)
    stock(max_epochs=2).fit(module, data)
    parameters, t, u = data.labels("validation")
    expected = (module.operator().network(parameters, t) - u).abs().pow(power).mean()
    assert module.history[-1]["val/loss"] == pytest.approx(expected.item(), rel=1e-4)


def test_optimizer_and_scheduler_as_objects():
    network = MLP(FAMILY.domain)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.08)
    parts = {"network": network, "optimizer": optimizer, "scheduler": StepLR(optimizer, 1, 0.5)}
    run = mfgflow.train(*PARTS, **parts, finish=Finish(share=0.25), max_epochs=4, **QUICK)
    assert [row.get("lr") for row in run.history] == [0.08, 0.04, 0.02, None]
    with pytest.raises(InputError, match="not the network's"):
        mfgflow.train(*PARTS, optimizer=optimizer, **QUICK)


@pytest.mark.slow
def test_a_checkpoint_goes_into_no_other_network_or_recipe():
    trainer = stock(max_epochs=4)
    trainer.fit(mfgflow.FlowMapModule(partial(MLP, activation="tanh"), finish=Finish()), games())
    trainer.save_checkpoint("saved.ckpt")
    with pytest.raises(InputError, match="activation 'tanh', not 'relu'"):
        stock().test(mfgflow.FlowMapModule("mlp"), games(), ckpt_path="saved.ckpt")
    unfinished = mfgflow.FlowMapModule(partial(MLP, activation="tanh"))
    with pytest.raises(InputError, match="the second-order phase"):
        stock(max_epochs=6).fit(unfinished, games(), ckpt_path="saved.ckpt")


def test_a_run_is_not_continued_with_another_lambda():
    def attempt(lr):
        parts = {"optimizer": lambda weights: torch.optim.SGD(weights, lr), "callbacks": Stop(1)}
        mfgflow.train(*PARTS, **parts, folder="run", max_epochs=2, **QUICK)

    with pytest.raises(KeyboardInterrupt):
        attempt(0.1)
    with pytest.raises(InputError, match="differs in its code"):
        attempt(0.01)


def test_a_built_network_keeps_its_target_and_another_is_refused():
    network = MLP(FAMILY.domain.learning("u_and_mu"))
    for target in ("auto", "u_and_mu"):
        assert mfgflow.FlowMapModule(network, target=target).network is network
    with pytest.raises(InputError, match="built to learn u_and_mu"):
        mfgflow.FlowMapModule(network, target="u")


@pytest.mark.slow
def test_the_tuner_sets_the_learning_rate_and_the_batch_size():
    """Lightning ends its search at a loss of four times the lowest, and then may have too few rates
    for a suggestion. The noise of these small batches alone can reach that, so it is turned off."""
    torch.manual_seed(0)
    module, data, trainer = mfgflow.FlowMapModule("mlp"), games(), stock(max_epochs=3)
    Tuner(trainer).scale_batch_size(module, datamodule=data, max_trials=2)
    search = Tuner(trainer).lr_find(
        module, datamodule=data, num_training=40, early_stop_threshold=None
    )
    suggested = search.suggestion()
    trainer.fit(module, data)
    assert [row["epoch"] for row in module.history] == [1, 2, 3]
    assert module.history[0]["lr"] == suggested
    assert trainer.global_step == 3 * -(-80 // data.batch_size) and data.batch_size != 16


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_an_offline_run_holds_all_that_it_syncs(cli, tmp_path):
    cli("train", *SMALL[1:], "hydra.run.dir=run")
    (offline,) = (tmp_path / "run" / "wandb").glob("offline-run-*")
    (logged,) = wandb_runs("run")
    (artifact,) = (record["artifact"] for record in logged["records"] if "artifact" in record)
    paths = [Path(entry["local_path"]) for entry in artifact["manifest"]["contents"]]
    assert len(paths) == 2 and all(path.is_relative_to(offline) for path in paths)
    files = json.dumps([record for record in logged["records"] if "files" in record])
    assert "operator/weights.safetensors" in files
    assert mfgflow.load(offline / "files").domain.d == 3


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_an_upload_that_takes_too_long_says_how_to_finish_it(cli, monkeypatch):
    import wandb

    def finish(run, stock=wandb.Run.finish, **options):
        assert run.settings.finish_timeout_raises
        stock(run, **options)
        raise TimeoutError

    monkeypatch.setattr(wandb.Run, "finish", finish)
    assert "Finish it with: wandb sync" in cli("train", *SMALL[1:]).err
