"""The LightningDataModule."""

import math
from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from mfgflow.data import adaptive
from mfgflow.data.draws import BLOCK, Drawn
from mfgflow.data.labels import Labeller, Labels
from mfgflow.data.sampler import Block, Sampler
from mfgflow.data.settings import DataSettings
from mfgflow.errors import InputError, require_choice, warn
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.networks.training_set import TrainingSet
from mfgflow.operator import Operator
from mfgflow.progress import Progress
from mfgflow.runs import edits
from mfgflow.solver import Accurate, Solver
from mfgflow.solver.equilibrium import as_solver

_VALIDATION_FACTOR = 8
"""Validation keeps no activations for a gradient, so it affords larger batches and fewer steps."""


class GamesDataModule(lightning.LightningDataModule):
    """Draws games of a family, solves them through the cache, and serves them in minibatches.

    For a `FlowMapModule`, a batch is the (inputs, targets) of its network's core, and in the
    second-order phase it holds all training games. For any other module, or without a Trainer,
    it is parameters (games, size), t (games, times) and u (games, times, d), in float64.

    Args:
        family: The game, its terminal cost, and the ranges of the constants that vary.
        n_samples: The training and validation games; by default as many as suit the network.
        batch_size: The games of a minibatch. Under DDP the ranks share them out.
        solver: What makes the labels; `Accurate()` by default.
        check_game: Whether to run the checker first.
        progress: Whether solving shows a bar.
        solve_on: "trainer" solves on the Trainer's device, and "auto" only if the work is large.
        sampler: That of a run, whose settings are settled already. Leave it out.
        **settings: Any other key of the `data` config group, such as `seed` or `cache_dir`.
    """

    def __init__(
        self,
        family: Family,
        n_samples: int | str = "auto",
        batch_size: int = 64,
        *,
        solver: Solver | str | None = None,
        check_game: bool = True,
        progress: bool = False,
        solve_on: str = "auto",
        sampler: Sampler | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not isinstance(family, Family):
            raise InputError("The family must be a Family(game, terminal_cost).")
        require_choice("solve_on", solve_on, ("auto", "trainer"))
        self._asked: dict[str, Any] | None = None
        """The settings as they were given, if some still depend on the network."""
        if sampler is None:
            family = family.reread()
            self._asked = {"n_samples": n_samples, "batch_size": batch_size, **settings}
            first = DataSettings.of(self._asked, family)
            sampler = Sampler(family, first, torch.device("cpu"), progress)
            sampler.pilot.by_size = solve_on == "auto"
        self.family, self.solver, self.batch_size = family, as_solver(solver), batch_size
        self.sampler = sampler
        self._findings = family.check() if check_game else None
        self._network: Network | None = None
        self._labels: dict[str, Labels] = {}
        self._encoded: dict[str, _Games] = {}
        self.rounds: list[Tensor] = []
        """The parameters of the games that each round of `adaptive` has added so far."""

    @property
    def validation_size(self) -> int:
        return _VALIDATION_FACTOR * self.batch_size

    def serve(self, network: Network | None, device: torch.device) -> None:
        """Solve on this device, and label for this network from now on."""
        if self._findings is not None:
            self._findings.require_device(device)
        if self.sampler.pilot.notice_edits() or network is not self._network:
            self._network, self._labels, self.rounds = network, {}, []
        if self._asked is not None:
            self.sampler.settings = DataSettings.of(self._asked, self.family, network)
        self.sampler.pilot.device = device
        if self.sampler.settings.adaptive:
            adaptive.require_suited(network)
        self.sampler.serve(network)
        self._encoded = {}

    def labels(self, stream: str) -> Labels:
        """The `train` or `validation` games. Every rank may ask: the cache lets one solve each."""
        if stream not in self._labels:
            self.sampler.check_uniqueness()
            self._labels[stream] = self._labeller(self.sampler.label_blocks(stream, self.solver))
        return self._labels[stream]

    def add_round(self, operator: Operator) -> None:
        """Add the next round's games to the training games: those where this operator is worst."""
        number, trainer = len(self.rounds), self.trainer
        count = adaptive.round_sizes(self.sampler.settings.n_adaptive)[number]
        with Progress(f"Choosing the games of round {number + 1}", shown=self.sampler.progress):
            games = adaptive.hardest_games(operator, self.sampler.draws, number, count)
        # On another machine, rounding could rank the candidates in another order.
        self.rounds.append(games if trainer is None else trainer.strategy.broadcast(games))
        if "train" in self._encoded:
            self._write_round(self._encoded["train"], number)

    def describe_to(self, network: Network) -> None:
        """Give the network what it should remember of its training games."""
        domain, parameters = self.family.domain, self.labels("train").parameters
        eta = domain.split(parameters)[0]
        known: TrainingSet = {"mixed": self.sampler.mixed.get("train", 0) > 0}
        if self.sampler.settings.adaptive:
            known["adaptive"] = self.sampler.settings.adaptive
        if weights := self.sampler.settings.uneven_weights:
            ends = [eta.amin(0).tolist(), eta.amax(0).tolist()]
            known |= {"eta_weights": weights, "eta_range": ends}
        if self.sampler.settings.field_length(self.family):
            known["roughness"] = {
                k: float(x.max()) for k, x in domain.roughness(parameters).items()
            }
        network.trained_on = known
        edits.mark_as_trained(network, self.family, self.sampler.visited)

    def setup(self, stage: str) -> None:
        """A `FlowMapModule` calls `serve` next, with its network."""
        if not hasattr(self._module, "wants_full_batch"):
            self.serve(None, torch.device("cpu"))

    def state_dict(self) -> dict[str, Any]:
        """What decides which games train."""
        settings = self.sampler.settings
        state = {name: getattr(settings, name) for name in ("n_samples", "held_out", "seed")}
        return state | (
            {"adaptive": settings.adaptive, "rounds": self.rounds} if settings.adaptive else {}
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is None or self.trainer.state.fn != "fit":
            return
        theirs, ours = (
            {k: x for k, x in state.items() if k != "rounds"}
            for state in (state_dict, self.state_dict())
        )
        if theirs == ours:
            self.rounds, self._encoded = [x.cpu() for x in state_dict.get("rounds", ())], {}
        else:
            warn(f"The checkpoint was trained on other games than these: {theirs}.")

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        if self._network is not None:  # the encoded games are kept there
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def train_dataloader(self) -> "DataLoader | _Fixed":
        module = self._module
        if getattr(module, "wants_full_batch", False):
            return self._loader("train", len(self.games("train")), None)
        seed = getattr(module, "seed", self.sampler.settings.seed)
        loader = self._loader("train", self.batch_size, seed)
        if getattr(self.trainer, "overfit_batches", 0):
            return _Fixed(loader)
        return loader

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation", self.validation_size, None)

    def test_dataloader(self) -> "_TestBlocks":
        return _TestBlocks(self.sampler)

    def games(self, stream: str) -> "_Games":
        """What the loader of a stream draws from. It is encoded only when it is first needed, so
        that the network has its final precision, and the state of a checkpoint or of rank 0."""
        if stream not in self._encoded:
            games = self._encoded[stream] = self._encode(self.labels(stream))
            if self._network is not None:
                del self._labels[stream]
            if stream == "train" and (slots := self.sampler.settings.n_adaptive):
                # Until its round comes, each adaptive game's place is held by a repeated game. So
                # all epochs have the same batches, which Lightning and the schedulers count on.
                rows = torch.arange(len(games) + slots) % len(games)
                games.tensors = tuple(values[rows] for values in games.tensors)
                for number in range(len(self.rounds)):
                    self._write_round(games, number)
        return self._encoded[stream]

    @property
    def added(self) -> int:
        """The number of games that the adaptive rounds have added so far."""
        return sum(map(len, self.rounds))

    def _write_round(self, games: "_Games", number: int) -> None:
        sampler = self.sampler
        later = adaptive.round_sizes(sampler.settings.n_adaptive)[number:]
        rng = sampler.draws.rng("adaptive", number)
        drawn = [Drawn(part, rng) for part in self.rounds[number].split(BLOCK)]
        if blocks := [*sampler.label_blocks(f"adaptive {number + 1}", self.solver, drawn)]:
            start, added = len(games) - sum(later), self._encode(self._labeller(blocks))
            for values, new in zip(games.tensors, added.tensors, strict=True):
                values[start : start + len(new)] = new

    def _encode(self, labels: Labels) -> "_Games":
        if self._network is None:
            return _Games(labels.parameters, labels.t.expand(len(labels.u), -1), labels.u)
        parameters, t, u = (values.to(self._network.unit.device) for values in labels)
        return _Games(*self._network.encode(parameters, t, self._network.weighted(u)))

    @property
    def _labeller(self) -> Labeller:
        own_times = None if self._network is None else self._network.label_times()
        return Labeller(
            self.family.domain, self.sampler.settings, own_times, self.sampler.with_flow
        )

    @property
    def _module(self) -> lightning.LightningModule | None:
        return None if self.trainer is None else self.trainer.lightning_module

    def _loader(self, stream: str, size: int, seed: int | None) -> DataLoader:
        games, trainer = self.games(stream), self.trainer
        ranks = (1, 0) if trainer is None else (trainer.world_size, trainer.global_rank)
        sampler = _Minibatches(games, size, *ranks, seed)
        # A generator of its own, or the loader would draw from the one that dropout uses.
        return DataLoader(
            games, None, sampler=sampler, collate_fn=tuple, generator=torch.Generator()
        )


def epoch_draws(seed: int, epoch: int, games: int) -> tuple[Tensor, int]:
    """The order of an epoch's games, and a seed for its dropout. Since they follow from the
    epoch's number, a resumed run needs no generator's state."""
    rng = np.random.default_rng([seed, epoch + 1])
    return torch.from_numpy(rng.permutation(games)), int(rng.integers(2**31))


class _Games(TensorDataset):
    """Indexed by a whole minibatch at once, which is many times faster than collating games."""

    def __getitem__(self, index: Any) -> Any:
        rows, *weight = index if isinstance(index, tuple) else (index,)
        if isinstance(rows, Tensor):
            return *(values.index_select(0, rows) for values in self.tensors), *weight
        return *(values[rows] for values in self.tensors), *weight


class _Minibatches(DistributedSampler):
    """The rows of each minibatch. Under DDP each rank gets its part of every minibatch, with the
    weight that makes the mean over the ranks that over the games, so no game is repeated and the
    run follows a single process."""

    def __init__(self, games: _Games, size: int, ranks: int, rank: int, seed: int | None) -> None:
        super().__init__(games, ranks, rank, shuffle=seed is not None, seed=seed or 0)
        self.games, self.size, self.device = len(games), size, games.tensors[0].device

    def __len__(self) -> int:
        return math.ceil(self.games / self.size)

    def __iter__(self) -> Iterator[Any]:
        order = epoch_draws(self.seed, self.epoch, self.games)[0].to(self.device)
        for start in range(0, self.games, self.size):
            stop = min(start + self.size, self.games)
            own = len(range(start + self.rank, stop, self.num_replicas))
            part = slice(start + self.rank, stop, self.num_replicas) if own else slice(1)
            rows = order[part] if self.shuffle else part
            weight = own * self.num_replicas / (stop - start)
            yield rows if self.num_replicas == 1 else (rows, weight)


class _Fixed:
    """The same minibatches in every epoch. For that, Lightning would swap a loader's sampler for
    one of single games."""

    def __init__(self, loader: DataLoader) -> None:
        self._batches = list(loader)

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._batches)


class _TestBlocks:
    """The test games, a block at a time, as the accurate solver solves them."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler

    def __len__(self) -> int:
        """There may be fewer, where the cache holds a whole block or no game converged."""
        return math.ceil(self._sampler.settings.count("test") / self._sampler.piece_size)

    def __iter__(self) -> Iterator[Block]:
        blocks = self._sampler.blocks("test", Accurate())
        block = next(blocks, None)
        while block is not None:
            # One ahead: Lightning stops at the last, and the sampler reports only after it.
            current, block = block, next(blocks, None)
            yield current
