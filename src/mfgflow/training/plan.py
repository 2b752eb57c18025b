"""A settled run with its objects, each built once, and what comes out of a run."""

import random
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from mfgflow.data.labels import Labeller, Labels
from mfgflow.data.pilot import Pilot
from mfgflow.data.sampler import Sampler
from mfgflow.data.settings import DrawSettings
from mfgflow.errors import InputError, naming
from mfgflow.model.checker import Findings
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.networks.description import load_weights
from mfgflow.operator import Operator, read_operator
from mfgflow.progress import Progress
from mfgflow.resources import choose_device
from mfgflow.runs.choices import Choices, Kept
from mfgflow.runs.run_folder import RunFolder
from mfgflow.runs.stored_choices import kept_from_init, kept_on_resuming
from mfgflow.solver.status import watched
from mfgflow.training.recipe import Finish
from mfgflow.training.request import Request
from mfgflow.training.settle import settle


@dataclass
class Run:
    """What `mfgflow.train` gives."""

    operator: Operator
    metrics: dict[str, float]
    """Those of metrics.json, such as `test/rmse_u`."""
    history: list[dict[str, float]] = field(repr=False)
    """A row for each epoch: `epoch`, `step`, `train/loss`, `val/loss`, `lr`, `time/train_s`."""
    folder: Path | None
    """The run folder, if this process wrote one."""


@dataclass(frozen=True)
class Plan:
    """All of a run that needs no Lightning."""

    request: Request
    choices: Choices
    network: Network
    sampler: Sampler
    finish: Finish | None
    findings: Findings | None
    """Those of the checker, if it ran."""

    @classmethod
    def of(cls, request: Request, folder: RunFolder | None) -> "Plan":
        """A run in the folder, if there is one, hands on its choices."""
        family, trainer = request.family, request.trainer
        seed_all(request.seed)
        with naming("data"):
            draws = DrawSettings.among(request.data, family)
        shown = trainer.get("enable_progress_bar", True)
        with Progress("Checking the game", shown=shown):
            findings = family.check() if request.check_game else None
        device = choose_device(trainer["accelerator"])
        pilot = Pilot(family, draws, device, by_size=trainer["accelerator"] == "auto")
        pilot.cache.require_writable()
        if findings:
            findings.require_device(device)
        with Progress("Trying sampled games", 1, shown) as trial, watched(trial.hear):
            choices, network, data, finish = settle(request, pilot, _kept(folder, request.init))
        sampler = Sampler(family, data, device, shown, pilot)
        return cls(request, choices, network, sampler, finish, findings)

    @property
    def family(self) -> Family:
        return self.request.family

    @property
    def labeller(self) -> Labeller:
        return Labeller(self.family.domain, self.sampler.settings, self.network.label_times())

    @property
    def builds_network(self) -> bool:
        """Whether the network's first weights follow from the seed, and are not an instance's."""
        given = self.request.network
        held = getattr(given, "module", None)  # An `Own` holds a module.
        return not isinstance(given, nn.Module) and not isinstance(held, nn.Module)

    def made_up_labels(self, games: int) -> Labels:
        """Labels of the right shapes, on which the network can be tried before any is solved."""
        network, labeller = self.network, self.labeller
        parameters = self.family.draw(np.random.default_rng(0), games).to(network.unit.device)
        t = labeller.grid[: labeller.points].to(parameters)
        return Labels(parameters, t, parameters.new_ones(games, len(t), network.label_columns))

    def load_init(self) -> dict[str, Any]:
        """Give the network the weights of the run `init`, and return that run's family."""
        init = self.request.init
        content, weights = read_operator(str(init))
        network, domain, theirs = self.network, self.family.domain, content["family"]["domain"]
        layout = (
            theirs["states"],
            theirs["kappa_size"],
            list(theirs["vary"]),
            theirs.get("entries", {}),
        )
        try:
            if layout != (domain.states, domain.kappa_size, list(domain.vary), domain.entries):
                raise InputError("It has other states, another kappa or other varied constants.")
            load_weights(network, content["network"], weights, probe=False)
        except InputError as error:
            remedy = f"Add rerun={init} to take its settings too."
            raise InputError(f"init={init} does not fit. {error} {remedy}") from None
        if "64" not in str(self.request.trainer.get("precision")):
            network.core.float()
        return content["family"]


def _kept(folder: RunFolder | None, init: str | Path | None) -> Kept:
    """The choices of the run in the folder, or else those of the weights that this starts from."""
    if folder is not None and folder.marker.is_file():
        kept = kept_on_resuming(folder.record(), folder.checkpoint, init is not None)
        if kept is not None:
            return kept
    return {} if init is None else kept_from_init(read_operator(str(init))[0]["network"])


def seed_all(seed: int) -> None:
    """A user's network or callback may draw from any of the three."""
    random.seed(int(seed))
    np.random.seed(seed)
    torch.manual_seed(seed)
