"""Solving drawn games through the cache."""

import time
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np
import torch
from torch import Tensor

from mfgflow.data.cache import NUMERICS, Entry
from mfgflow.data.draws import BLOCK, Drawn, Draws
from mfgflow.data.pilot import Pilot
from mfgflow.data.settings import DataSettings
from mfgflow.data.workers import Order, PieceQueue, Pieces
from mfgflow.errors import ConvergenceError, abridge, warn
from mfgflow.formats.whole import digest
from mfgflow.model.family import Family
from mfgflow.networks import Network
from mfgflow.progress import News, Progress
from mfgflow.runs import edits
from mfgflow.runs.description import describe_part
from mfgflow.solver import Solver
from mfgflow.solver.status import watched
from mfgflow.solver.time.norms import WHOLE_ERROR
from mfgflow.solver.time.paths import Paths
from mfgflow.targets import VALUE

_EXPENSIVE_PIECE, _PLANNED_PIECE = 16, 64
"""A block of expensive games is solved in pieces of so many, which workers share and an
interruption keeps. Those are large stiff games, and a planner's."""
_REQUIRED = ("train", "validation", "test", "edge")
"""`max_unconverged` holds for these streams. Games near the faces and adaptive ones are hard by
design, so a run goes on without those that fail."""
_SHORTER = "lower data.n_samples and data.n_test, raise solver.accuracy, or set data.workers=-1"
_NO_SEARCH = "set data.check_uniqueness=false"


class Block:
    """Converged games. Their solutions answer at any time, so they serve every network.

    No dataclass, whose tensors Lightning would cast to the precision of the training.
    """

    def __init__(
        self, parameters: Tensor, u: Paths, mu: Paths | None, rng: np.random.Generator
    ) -> None:
        self.parameters, self.u, self.mu = parameters, u, mu
        self.rng = rng
        """This block's own generator, for drawing label times."""


class Sampler:
    """An interruption loses one piece of a block for each worker."""

    def __init__(
        self,
        family: Family,
        settings: DataSettings,
        device: torch.device,
        progress: bool = False,
        pilot: Pilot | None = None,
    ) -> None:
        """A `pilot` that is at hand brings its cache and its device."""
        self.family, self.settings, self.progress = family, settings, progress
        self.pilot = pilot or Pilot(family, settings, device)
        self.cache = self.pilot.cache
        self.solved = 0
        """Games that this sampler had to solve, since the cache did not hold them."""
        self.seconds = 0.0
        """The time in which it waited for games, from a solver or from the cache."""
        self.streams: dict[str, Progress] = {}
        """The progress of each stream that has begun, when it was first asked for."""
        self.rough_pace = 0.0
        """The seconds that a solve took in the check for several equilibria."""
        self.unconverged: dict[str, int] = {}
        self.mixed: dict[str, int] = {}
        """The games of each stream that have mixed equilibria."""
        self.target = VALUE
        """What the training and validation games are to label."""
        self.with_flow = False
        """Whether they keep their mu too."""
        self.visited: list[Tensor] = []
        """For each block of training games, a few points that their solutions visited."""

    @property
    def device(self) -> torch.device:
        return self.pilot.device

    @property
    def draws(self) -> Draws:
        return Draws(self.family, self.settings)

    @property
    def solves_per_label(self) -> int:
        """A label of the master field takes one from each start time."""
        return self.target.start_times(self.settings.start_times) or 1

    def serve(self, network: Network | None) -> None:
        """From now on, give the labels that this network needs."""
        self.target = VALUE if network is None else network.target
        self.with_flow = network is not None and network.label_columns > network.domain.d

    def check_uniqueness(self) -> None:
        """Unless the settings turn that off."""
        search = Progress("Checking for several equilibria", 1, self.progress, _NO_SEARCH)

        def hear(news: News) -> None:
            search.hear(news)
            self.rough_pace = search.elapsed / news.solves if news.solves else 0.0

        if self.settings.check_uniqueness:
            with search, watched(hear if self.progress else None):
                self.pilot.check_uniqueness()

    def label_blocks(
        self, stream: str, solver: Solver, drawn: list[Drawn] | None = None
    ) -> Iterator[Block]:
        """With what the target needs."""
        return self.blocks(stream, solver, self.target.is_field, drawn)

    def blocks(
        self, stream: str, solver: Solver, field: bool = False, drawn: list[Drawn] | None = None
    ) -> Iterator[Block]:
        """The stream's games, or the `drawn` ones. Those that did not converge are counted,
        reported and left out. With `field`, a block's u is the master field at its eta."""
        drawn = drawn or [*self.draws.stream(stream, self.settings.count(stream))]
        with_flow = not field and (stream == "test" or self.with_flow)
        name = f"{stream} field" if field else stream
        total, failed, mixed, inexact = sum(len(block.games) for block in drawn), [], 0, 0
        bar = Progress(f"Solving {total:,} games ({name})", total, self.progress, _SHORTER)
        self.streams.setdefault(name, bar)
        visited: list[Tensor] = []
        done = 0
        with bar, closing(self._solved_pieces(drawn, solver, with_flow, field, bar)) as pieces:
            for parameters, rng, entry in pieces:
                mixed += int(entry["mixed"].sum())
                good = entry["converged"]
                inexact += int(entry["inexact"].sum()) if "inexact" in entry else 0
                visited += edits.visited_in(entry) if stream == "train" else []
                failed += (torch.nonzero(~good)[:, 0] + done + 1).tolist()
                done += len(good)
                if len(failed) > self.settings.max_unconverged * total and stream in _REQUIRED:
                    raise ConvergenceError(
                        f"{len(failed)} of the first {done} {stream} games did not "
                        f"converge ({abridge(failed)}), more than data.max_unconverged allows. "
                        + solver.explain(entry["status"])
                    )
                if good.any():
                    mu = Paths(entry["edges"], entry["mu"])[good] if with_flow else None
                    yield Block(parameters[good], Paths(entry["edges"], entry["u"])[good], mu, rng)
        self.visited = visited or self.visited
        if mixed and stream == "train" and not self.target.learns_mu and not self.mixed.get(stream):
            warn(
                f"{mixed} of {total} training games have mixed equilibria, whose flow does not "
                "follow from u. Set target=u_and_mu, or take their mu from the solver."
            )
        if inexact:
            warn(
                f"{inexact} of {total} {name} games converged, but may be off by more than "
                f"{WHOLE_ERROR:g} times solver.accuracy. They are used all the same."
            )
        if len(failed) > self.unconverged.get(name, 0):
            warn(
                f"{len(failed)} of {total} {name} games did not converge and are left out: "
                f"{abridge(failed)}."
            )
        self.mixed[stream] = max(mixed, self.mixed.get(stream, 0))
        self.unconverged[name] = max(len(failed), self.unconverged.get(name, 0))

    def _solved_pieces(
        self, drawn: list[Drawn], solver: Solver, with_flow: bool, field: bool, bar: Progress
    ) -> Generator[tuple[Tensor, np.random.Generator, Entry], None, None]:
        """The parameters of each piece, its block's generator, and its entry, from the cache or
        anew."""
        start_times = self.target.start_times(self.settings.start_times) if field else None
        seal = self.pilot.seal

        def key_of(games: Tensor) -> str:
            key = [NUMERICS, self.pilot.family_key, describe_part(solver), with_flow]
            return digest([*key, digest(games.numpy().tobytes()), *[start_times] * field])

        def pieces_of(games: Tensor) -> Pieces:
            # An earlier release kept each block whole.
            is_whole = self.piece_size == BLOCK or self.cache.find(key_of(games), seal.accepts)
            return {key_of(x): x for x in games.split(BLOCK if is_whole else self.piece_size)}

        blocks = [(rng, pieces_of(games)) for games, rng in drawn]
        first = self.pilot.placed(drawn[0].games, sum(len(block.games) for block in drawn))
        # A GPU needs more games than a piece has.
        together = (
            1 if first.device.type == "cpu" else max(1, solver.chunk_size(first) // self.piece_size)
        )
        order = Order(self.family, solver, with_flow, start_times, first.device, seal)
        pieces = {key: games for _, own in blocks for key, games in own.items()}
        queue = PieceQueue(
            order, pieces, self.cache, seal.accepts, self.settings.workers, together, bar
        )
        with closing(queue):
            for rng, own in blocks:
                for key, games in own.items():
                    before, started = queue.solved, time.perf_counter()
                    entry = queue.entry(key)
                    self.solved += queue.solved - before
                    self.seconds += time.perf_counter() - started
                    yield games, rng, entry
                    bar.skipped += len(games) * (key not in queue.solved_keys)

    @property
    def piece_size(self) -> int:
        """It follows from the family alone, so that the labels do not depend on the machine."""
        if self.pilot.is_expensive:
            return _EXPENSIVE_PIECE
        return _PLANNED_PIECE if self.family.domain.planner else BLOCK
