"""Drawing games and solving them: the first half of the paper's Algorithm 1."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from mfgflow.data.cache import Cache, Entry
from mfgflow.data.settings import DataSettings
from mfgflow.errors import ConvergenceError, abridge, warn
from mfgflow.formats.whole import digest
from mfgflow.model.domain import Domain
from mfgflow.model.family import Family
from mfgflow.model.problem import Problem
from mfgflow.networks import Network
from mfgflow.resources import faster_device
from mfgflow.results import show_note
from mfgflow.runs import fingerprint
from mfgflow.runs.description import describe, describe_part
from mfgflow.solver import Solver
from mfgflow.solver.field import solve_field
from mfgflow.solver.planner import solve_in_chunks
from mfgflow.solver.search import ROUGH, require_unique
from mfgflow.solver.status import watched
from mfgflow.solver.time.norms import WHOLE_ERROR
from mfgflow.solver.time.paths import Paths, merge, parts_of
from mfgflow.solver.time.refinement import first_rates

STREAMS = ("train", "validation", "test", "edge", "uniqueness")
"""A stream's position is part of its seed, so new ones go last."""
BLOCK = 256
"""The games of a block. It is part of their seeds, so it must stay."""
_SURVEYED = 12
"""The games that are searched for several equilibria, and for mixed ones."""
_VISITED_STRIDE = 15
"""Of the points in a block's fingerprint, which has 16 a game, every so many are handed on."""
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
    """Each stream comes in seeded blocks: a larger sample extends a smaller one, and an
    interruption loses one block at most."""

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
        self.target = "u"
        """What the training and validation games are to label."""
        self.with_flow = False
        """Whether they keep their mu too."""
        self.by_size = False
        """Whether small work is solved on the CPU, whatever the device."""
        self.visited: list[Tensor] = []
        """For each block of training games, a few points that their solutions visited."""
        self._family_key = digest(describe(family))
        self._box = fingerprint.read_box(family)

    def notice_edits(self) -> bool:
        """Whether the game computes something else than when this was last asked, as it does once
        a notebook has redefined one of its helpers."""
        before, self._box = self._box, fingerprint.read_box(self.family)
        return not fingerprint.agree(before, self._box)

    def serve(self, network: Network | None) -> None:
        """From now on, give the labels that this network needs."""
        self.target = "u" if network is None else network.domain.target
        self.with_flow = network is not None and network.label_columns > network.domain.d

    def check_uniqueness(self) -> None:
        def search() -> Entry:
            require_unique(self._surveyed())
            return {}

        if not self.family.domain.planner:  # A planner takes the cheapest of several plans.
            self._remembered(self._survey_key(), search)

    def suited_domain(self, target: str) -> Domain:
        """The family's domain, with what a few of its games tell a network. For `target=auto`: a
        mixed equilibrium's flow does not follow from u, and must be learned."""
        problem = self._surveyed()
        if target == "auto":
            mixed = problem.model.traits.bang_bang and self._has_mixed_games(problem)
            target = "u_and_mu" if mixed else "u"
        stiffness = float(first_rates(problem).median()) * problem.horizon
        return replace(self.family.domain.learning(target), stiffness=stiffness)

    def label_blocks(self, stream: str, solver: Solver) -> Iterator[Block]:
        """With what the target needs."""
        return self.blocks(stream, solver, field=self.target == "master_field")

    def blocks(self, stream: str, solver: Solver, field: bool = False) -> Iterator[Block]:
        """The stream's games. Those that did not converge are counted, reported and left out.
        With `field`, a block's u is the master field at its eta."""
        with_flow = not field and (stream == "test" or self.with_flow)
        name = f"{stream} field" if field else stream
        total, failed, mixed, inexact = self.settings.count(stream), [], 0, 0
        bar = tqdm(
            desc=f"Solving {name} games",
            total=total,
            unit=" games",
            delay=0.2,
            miniters=0,
            disable=not self.progress,
        )
        starts, visited = range(0, total, BLOCK), []
        ahead: dict[str, Entry] = {}

        def draw(start: int) -> tuple[str, Tensor, np.random.Generator]:
            rng = self._rng(stream, start // BLOCK)
            parameters = self._draw(stream, rng)[: total - start]
            key = [_NUMERICS, self._family_key, describe_part(solver), with_flow]
            key += [digest(parameters.numpy().tobytes()), *[self.settings.start_times] * field]
            return digest(key), parameters, rng

        def solve(key: str, parameters: Tensor, start: int) -> Entry:
            """A GPU needs more games than a block has, so it takes the next blocks along."""
            if key not in ahead:
                problem = self._placed(parameters, total)
                size = 0 if problem.device.type == "cpu" else solver.chunk_size(problem)
                later = map(draw, starts[start // BLOCK + 1 : (start + size) // BLOCK])
                batch = {key: parameters} | {k: x for k, x, _ in later if not self._has(k)}
                problem = self.family.problem(torch.cat([*batch.values()])).to(problem.device)
                entries = self._solve(problem, solver, with_flow, field)
                ahead.update(zip(batch, entries, strict=True))
            return ahead.pop(key)

        with bar:
            for start in starts:
                key, parameters, rng = draw(start)
                with watched(partial(show_note, bar) if self.progress else None):
                    entry = self.cache.get(
                        key, self._accepts, partial(solve, key, parameters, start)
                    )
                mixed += int(entry["mixed"].sum())
                good = entry["converged"]
                inexact += int(entry["inexact"].sum()) if "inexact" in entry else 0
                if stream == "train" and "visited" in entry:
                    visited.append(entry["visited"][::_VISITED_STRIDE].clone())
                failed += (torch.nonzero(~good)[:, 0] + start + 1).tolist()
                if len(failed) > self.settings.max_unconverged * total:
                    raise ConvergenceError(
                        f"{len(failed)} of the first {start + len(good)} {stream} games did not "
                        f"converge ({abridge(failed)}), more than data.max_unconverged allows. "
                        + solver.explain(entry["status"])
                    )
                bar.update(len(good))
                if good.any():
                    mu = Paths(entry["edges"], entry["mu"])[good] if with_flow else None
                    yield Block(parameters[good], Paths(entry["edges"], entry["u"])[good], mu, rng)
        self.visited = visited or self.visited
        if mixed and stream == "train" and self.target != "u_and_mu" and not self.mixed.get(stream):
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

    def _accepts(self, entry: Entry) -> bool:
        """Whether the entry is of the game as it is now. One without a fingerprint was written by
        a release that kept none, under a key that only a built-in game still has."""
        return "box" not in entry or fingerprint.fits(entry, self.family, self._box)

    def _has(self, key: str) -> bool:
        return self.cache.find(key, self._accepts) is not None

    def _signed(self, entry: Entry, visited: Tensor) -> Entry:
        along = fingerprint.read_along(self.family, visited)
        return entry | {"box": self._box, "visited": visited, "along": along}

    def _remembered(self, key: str, find: Callable[[], Entry]) -> Entry:
        """What a survey of a few games finds."""
        return self.cache.get(key, self._accepts, lambda: self._signed(find(), torch.zeros(0)))

    def _has_mixed_games(self, problem: Problem) -> bool:
        def find() -> Entry:
            return {"mixed": ROUGH.solve_in_chunks(problem).mixed}

        return bool(self._remembered(self._survey_key("mixed"), find)["mixed"].any())

    def _surveyed(self) -> Problem:
        rng = self._rng("uniqueness", 0)
        return self._placed(self.family.draw(rng, _SURVEYED, **self._weights), _SURVEYED)

    @property
    def _weights(self) -> dict[str, Any]:
        """Left out unless they are set, for a family that draws in a way of its own."""
        weights = self.settings.uneven_weights
        return {"eta_weights": weights} if weights else {}

    def _placed(self, parameters: Tensor, games: int) -> Problem:
        """On the device that suits so many games."""
        problem = self.family.problem(parameters)
        work = games * problem.model.breadth
        return problem.to(faster_device(self.device, work) if self.by_size else self.device)

    def _survey_key(self, *purpose: str) -> str:
        weights = self.settings.uneven_weights or ()
        return digest([_NUMERICS, self._family_key, self.settings.seed, *weights, *purpose])

    def _rng(self, stream: str, block: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, STREAMS.index(stream), block])

    def _draw(self, stream: str, rng: np.random.Generator) -> Tensor:
        if stream == "edge":
            return self.family.corners(rng, BLOCK, **self._weights)
        share = 0 if stream == "test" else self.settings.edge_share
        return self.family.draw(rng, BLOCK, share, **self._weights)

    def _solve(
        self, problem: Problem, solver: Solver, with_flow: bool, field: bool
    ) -> Iterator[Entry]:
        """A cache entry for each block of these games."""
        if field:
            breaks = self.family.domain.breaks
            solution = solve_field(solver, problem, breaks, self.settings.start_times)
        else:
            solution = solve_in_chunks(solver, problem)
        self.solved += len(problem)
        u = merge(parts_of(solution.u))
        mu = merge(parts_of(solution.mu)) if with_flow else None
        flags = {
            "converged": solution.converged,
            "status": solution.statuses,
            "mixed": solution.mixed,
            "inexact": solver.inexact(solution),
        }
        # The master field is known where mu is eta, whatever the time.
        flow = Paths.constant(problem.horizon, problem.eta) if field else solution.mu
        points = fingerprint.visited_points(problem, u.at, flow.at)
        for block in (slice(start, start + BLOCK) for start in range(0, len(problem), BLOCK)):
            entry = {name: values[block] for name, values in flags.items()}
            entry |= {"edges": u[block].edges, "u": u[block].values}
            entry |= {} if mu is None else {"mu": mu[block].values}
            yield self._signed(entry, fingerprint.for_a_block(points[block][entry["converged"]]))
