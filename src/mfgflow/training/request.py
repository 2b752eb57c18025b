"""What the user asked for, with the checks that need nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError, naming, require_choice, require_count, require_flag
from mfgflow.model.family import Family
from mfgflow.networks.own import NetworkLike
from mfgflow.resources import choose_device
from mfgflow.solver import Solver
from mfgflow.targets import TARGETS
from mfgflow.training.recipe import Finish, Loss

_NOT_THE_TRAINERS = {
    "lr": "It is the optimizer's: optimizer.lr, or in Python optimizer=partial(Adam, lr=...).",
    "batch_size": 'It is the data\'s: data.batch_size, or in Python data={"batch_size": ...}.',
    "ckpt_path": "A run continues from the checkpoint in its folder, and init starts from a run.",
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """`mfgflow.train` explains the fields. Some may be auto, and `settle` decides those."""

    family: Family
    network: NetworkLike
    data: Mapping[str, Any]
    solver: Solver
    optimizer: Any
    scheduler: Any
    loss: Loss
    finish: Finish | None
    trainer: dict[str, Any]
    callbacks: Sequence[Any]
    seed: int
    init: str | Path | None
    check_game: bool
    target: str

    def __post_init__(self) -> None:
        require_flag("check_game", self.check_game)
        if not isinstance(self.finish, Finish | None):
            raise InputError(
                f"finish must be a mfgflow.training.Finish or None, not {self.finish!r}."
            )
        for name in ("optimizer", "scheduler", "loss"):
            if isinstance(getattr(self, name), str):
                raise InputError(f"{name} is a class or an object of PyTorch here, and no name.")
        require_choice("target", self.target, ("auto", *TARGETS))
        require_count("seed", self.seed, 0, 2**32 - 1)
        with naming("trainer"):
            _check_trainer(self.trainer)


def _check_trainer(trainer: Mapping[str, Any]) -> None:
    for key in trainer.keys() & _NOT_THE_TRAINERS.keys():
        raise InputError(f"there is no setting '{key}'. {_NOT_THE_TRAINERS[key]}")
    if trainer["max_epochs"] not in (None, -1):
        require_count("max_epochs", trainer["max_epochs"], high=10_000_000)
    elif not ({"max_steps", "max_time"} & trainer.keys() or trainer.get("early_stopping")):
        raise InputError("this run would never end. Set max_epochs, max_steps or max_time.")
    require_flag("enable_progress_bar", trainer.get("enable_progress_bar", True))
    require_count("num_nodes", trainer.get("num_nodes", 1), high=4096)
    if choose_device(trainer["accelerator"]).type == "cuda" and isinstance(
        trainer.get("devices"), int
    ):
        choose_device(f"cuda:{max(trainer['devices'], 1) - 1}")
    if ":" in str(trainer["accelerator"]) and trainer.get("devices", 1) != 1:
        raise InputError(
            f"accelerator={trainer['accelerator']} names one device, and devices names others. "
            "Use accelerator=gpu with devices."
        )
    if trainer.get("threads") is not None:
        require_count("threads", trainer["threads"], high=4096)
