"""Solving drawn games through the cache, and surveying a few games of a family."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from mfgflow.console import log
from mfgflow.data.cache import Cache, Entry
from mfgflow.data.draws import BLOCK, Drawn, Draws
from mfgflow.data.settings import DataSettings
from mfgflow.data.workers import Order, PieceQueue, Pieces
from mfgflow.errors import ConvergenceError, abridge, warn
from mfgflow.formats.whole import digest
from mfgflow.model.family import Family
from mfgflow.model.problem import Problem
from mfgflow.model.task import Task
from mfgflow.networks import Network
from mfgflow.resources import faster_device
from mfgflow.results import show_note
from mfgflow.runs import edits
from mfgflow.runs.description import describe, describe_part
from mfgflow.solver import Solver
from mfgflow.solver.search import ROUGH, require_unique
from mfgflow.solver.status import watched
from mfgflow.solver.time.norms import WHOLE_ERROR
from mfgflow.solver.time.paths import Paths
from mfgflow.solver.time.refinement import first_rates
from mfgflow.targets import VALUE

_DEAR_PIECE, _PLANNED_PIECE = 16, 64
"""A block of dear games is solved in pieces of so many, which workers share and an interruption
keeps. Those are a planner's, and large stiff ones, which Newton's method takes one by one."""
_LARGE, _STIFF = 16, 100.0
"""The states, and the decay times within T, above which a game is large and stiff."""
_REQUIRED = ("train", "validation", "test", "edge")
"""`max_unconverged` holds for these streams. Games near the faces and adaptive ones are hard by
design, so a run goes on without those that fail."""
_SURVEYED, _SURVEYED_IF_DEAR = 12, 2
"""The games that are searched for several equilibria, and for mixed ones. Large stiff games take
seconds from each start, so fewer of them are searched for several."""
_NUMERICS = 2
"""Raise this when a change to a solver changes the solutions."""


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
    ) -> None:
        self.family, self.settings, self.device, self.progress = family, settings, device, progress
        self.cache = Cache(settings.cache_dir)
        self.solved = 0
        """Games that this sampler had to solve, since the cache did not hold them."""
        self.unconverged: dict[str, int] = {}
        self.mixed: dict[str, int] = {}
        """The games of each stream that have mixed equilibria."""
        self.target = VALUE
        """What the training and validation games are to label."""
        self.with_flow = False
        """Whether they keep their mu too."""
        self.by_size = False
        """Whether small work is solved on the CPU, whatever the device."""
        self.visited: list[Tensor] = []
        """For each block of training games, a few points that their solutions visited."""
        self._family_key = digest(describe(family))
        self._seal = edits.Seal(family)

    @property
    def draws(self) -> Draws:
        return Draws(self.family, self.settings)

    def notice_edits(self) -> bool:
        """Whether the game computes something else than when this was last asked, as it does once
        a notebook has redefined one of its helpers."""
        if is_edited := self._seal.is_outdated():
            self._seal = edits.Seal(self.family)
        return is_edited

    def serve(self, network: Network | None) -> None:
        """From now on, give the labels that this network needs."""
        self.target = VALUE if network is None else network.target
        self.with_flow = network is not None and network.label_columns > network.domain.d

    def check_uniqueness(self) -> None:
        def search() -> Entry:
            problem = self._surveyed()
            if not problem.is_surely_unique:
                tried = problem[:_SURVEYED_IF_DEAR] if self.piece_size == _DEAR_PIECE else problem
                log.info("Searching %d sampled games for several equilibria.", len(tried))
                require_unique(tried)
            return {}

        if not self.family.domain.planner:  # A planner takes the cheapest of several plans.
            self._remembered(self._survey_key(), search)

    def suited_domain(self, target: str) -> Task:
        """The family's domain, with what a few of its games tell a network. For `target=auto`: a
        mixed equilibrium's flow does not follow from u, and must be learned."""
        problem = self._surveyed()
        if target == "auto":
            mixed = problem.model.traits.bang_bang and self._has_mixed_games(problem)
            target = "u_and_mu" if mixed else "u"
        domain = self.family.domain.learning(target)
        steep = domain.has_steep_labels(self.settings.adaptive)
        return replace(domain, stiffness=self._stiffness, steep=steep)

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
        drawn = drawn or [*self.draws.stream(stream)]
        with_flow = not field and (stream == "test" or self.with_flow)
        name = f"{stream} field" if field else stream
        total, failed, mixed, inexact = sum(len(block.games) for block in drawn), [], 0, 0
        bar = tqdm(
            desc=f"Solving {name} games",
            total=total,
            unit=" games",
            delay=0.2,
            miniters=0,
            smoothing=0,  # The notes between two updates would distort a recent rate.
            disable=not self.progress,
        )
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
        self, drawn: list[Drawn], solver: Solver, with_flow: bool, field: bool, bar: tqdm
    ) -> Generator[tuple[Tensor, np.random.Generator, Entry], None, None]:
        """The parameters of each piece, its block's generator, and its entry, from the cache or
        anew."""
        start_times = self.settings.start_times if field else None

        def key_of(games: Tensor) -> str:
            key = [_NUMERICS, self._family_key, describe_part(solver), with_flow]
            return digest([*key, digest(games.numpy().tobytes()), *[start_times] * field])

        def pieces_of(games: Tensor) -> Pieces:
            # An earlier release kept each block whole.
            is_whole = self.piece_size == BLOCK or self.cache.find(
                key_of(games), self._seal.accepts
            )
            return {key_of(x): x for x in games.split(BLOCK if is_whole else self.piece_size)}

        blocks = [(rng, pieces_of(games)) for games, rng in drawn]
        first = self._placed(drawn[0].games, sum(len(block.games) for block in drawn))
        # A GPU needs more games than a piece has.
        together = (
            1 if first.device.type == "cpu" else max(1, solver.chunk_size(first) // self.piece_size)
        )
        order = Order(self.family, solver, with_flow, start_times, first.device, self._seal)
        pieces = {key: games for _, own in blocks for key, games in own.items()}
        queue = PieceQueue(
            order, pieces, self.cache, self._seal.accepts, self.settings.workers, together
        )
        with closing(queue):
            for rng, own in blocks:
                for key, games in own.items():
                    before = queue.solved
                    with watched(partial(show_note, bar) if self.progress else None):
                        entry = queue.entry(key)
                    bar.update(len(games))
                    self.solved += queue.solved - before
                    yield games, rng, entry

    @cached_property
    def _stiffness(self) -> float:
        """T times the rate at which the boundary layers of a typical game decay."""
        problem = self._surveyed()
        return float(first_rates(problem).median()) * problem.horizon

    @property
    def piece_size(self) -> int:
        """It follows from the family alone, so that the labels do not depend on the machine."""
        if self.family.domain.d > _LARGE and self._stiffness > _STIFF:
            return _DEAR_PIECE
        return _PLANNED_PIECE if self.family.domain.planner else BLOCK

    def _remembered(self, key: str, find: Callable[[], Entry]) -> Entry:
        """What a survey of a few games finds."""
        return self.cache.get(key, self._seal.accepts, lambda: self._seal.on_finding(find()))

    def _has_mixed_games(self, problem: Problem) -> bool:
        def find() -> Entry:
            return {"mixed": ROUGH.solve_in_chunks(problem).mixed}

        return bool(self._remembered(self._survey_key("mixed"), find)["mixed"].any())

    def _surveyed(self) -> Problem:
        return self._placed(self.draws.block("uniqueness", 0, _SURVEYED).games, _SURVEYED)

    def _placed(self, parameters: Tensor, games: int) -> Problem:
        """On the device that suits so many games."""
        problem = self.family.problem(parameters)
        work = games * problem.model.breadth
        return problem.to(faster_device(self.device, work) if self.by_size else self.device)

    def _survey_key(self, *purpose: str) -> str:
        weights = self.settings.uneven_weights or ()
        length = self.settings.field_length(self.family)
        key = [_NUMERICS, self._family_key, self.settings.seed, *weights, *purpose]
        return digest([*key, f"smoothness {length}"] if length else key)
