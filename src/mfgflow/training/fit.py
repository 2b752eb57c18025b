"""Running Lightning's Trainer on a plan."""

import logging
import warnings

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from mfgflow.data.module import GamesDataModule
from mfgflow.files.run_folder import RunFolder
from mfgflow.training.callbacks import Checkpoints, Progress, WholeCheckpoints, read_checkpoint
from mfgflow.training.module import FlowMapModule
from mfgflow.training.settings import Plan
from mfgflow.training.tracking import Tracker


def prepare(plan: Plan) -> GamesDataModule:
    """Solve or fetch the labels, and fit the closed-form parts of the network."""
    torch.manual_seed(plan.seed)
    data = GamesDataModule(plan.sampler, plan.solver, plan.network)
    data.setup()
    return data


def fit(
    plan: Plan, data: GamesDataModule, folder: RunFolder, tracker: Tracker
) -> list[dict[str, float]]:
    """Train `plan.network`, from the folder's checkpoint if it has one. Returns the history."""
    settings = plan.trainer
    module = FlowMapModule(
        plan.network, plan.recipe, settings, plan.sampler.settings.batch_size, plan.seed
    )
    if checkpoint := read_checkpoint(folder.checkpoint):
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        # The closed-form fit can come out otherwise on another machine; the checkpoint's holds.
        data.encode_again()
        for row in module.history:
            tracker.log_epoch(row)
    if not module.done:
        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            path = folder.checkpoint if checkpoint else None
            _trainer(plan, folder, tracker).fit(
                module, datamodule=data, ckpt_path=path, weights_only=True
            )
    module.keep_best()
    return module.history


def _trainer(plan: Plan, folder: RunFolder, tracker: Tracker) -> lightning.Trainer:
    settings = plan.trainer
    # One process must not take a Slurm allocation's other tasks for its ranks.
    environment = [] if settings.distributed else [LightningEnvironment()]
    return lightning.Trainer(
        accelerator=plan.sampler.device.type,
        devices=settings.devices,
        num_nodes=settings.num_nodes,
        strategy="ddp" if settings.distributed else "auto",
        max_epochs=settings.max_epochs,
        check_val_every_n_epoch=min(settings.check_val_every_n_epoch, settings.max_epochs),
        callbacks=[
            Progress(tracker, plan.sampler.progress),
            Checkpoints(folder, settings.checkpoint_seconds),
        ],
        plugins=[WholeCheckpoints(), *environment],
        default_root_dir=folder.path,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        use_distributed_sampler=False,
    )
