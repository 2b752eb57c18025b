"""Drawing games and solving them: the first half of the paper's Algorithm 1."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from mfgflow.data.cache import Cache
from mfgflow.data.settings import DataSettings
from mfgflow.errors import ConvergenceError, abridge, warn
from mfgflow.formats.whole import digest
from mfgflow.games import Family
from mfgflow.games.description import describe_part, identity
from mfgflow.results import show_note
from mfgflow.solver import Solver
from mfgflow.solver.paths import Paths, merge, parts_of
from mfgflow.solver.status import watched
from mfgflow.solver.uniqueness import require_unique

STREAMS = ("train", "validation", "test", "edge", "uniqueness")
"""A stream's position is part of its seed, so new ones go last."""
BLOCK = 256
"""The games of a block. It is part of their seeds, so it must stay."""
_NUMERICS = 2
"""Raise this when a change to a solver or a built-in game changes the solutions."""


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
        self._family_key = identity(family, with_source=True)

    def check_uniqueness(self) -> None:
        def search() -> dict[str, Tensor]:
            parameters = self.family.draw(self._rng("uniqueness", 0), 12)
            require_unique(self.family.problem(parameters).to(self.device))
            return {}

        self.cache.get(digest([_NUMERICS, self._family_key, self.settings.seed]), search)

    def blocks(self, stream: str, solver: Solver) -> Iterator[Block]:
        """The stream's games. Those that did not converge are counted, reported and left out."""
        total, failed, mixed = self.settings.count(stream), [], 0
        bar = tqdm(
            desc=f"Solving {stream} games",
            total=total,
            unit=" games",
            delay=0.2,
            miniters=0,
            disable=not self.progress,
        )
        with bar:
            for start in range(0, total, BLOCK):
                rng = self._rng(stream, start // BLOCK)
                parameters = self._draw(stream, rng)[: total - start]
                with_flow = stream == "test"
                key = [_NUMERICS, self._family_key, describe_part(solver), with_flow]
                key.append(digest(parameters.numpy().tobytes()))
                with watched(partial(show_note, bar) if self.progress else None):
                    solve = partial(self._solve, parameters, solver, with_flow)
                    entry = self.cache.get(digest(key), solve)
                mixed += int(entry["mixed"].sum())
                good = entry["converged"]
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
        if mixed and stream == "train" and stream not in self.unconverged:
            warn(
                f"{mixed} of {total} training games have mixed equilibria, whose control does not "
                "follow from u. The operator learns their u; take their mu from the solver."
            )
        if len(failed) > self.unconverged.get(stream, 0):
            warn(
                f"{len(failed)} of {total} {stream} games did not converge and are left out: "
                f"{abridge(failed)}."
            )
        self.unconverged[stream] = max(len(failed), self.unconverged.get(stream, 0))

    def _rng(self, stream: str, block: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, STREAMS.index(stream), block])

    def _draw(self, stream: str, rng: np.random.Generator) -> Tensor:
        if stream == "edge":
            return self.family.corners(rng, BLOCK)
        return self.family.draw(rng, BLOCK, 0 if stream == "test" else self.settings.edge_share)

    def _solve(self, parameters: Tensor, solver: Solver, with_flow: bool) -> dict[str, Tensor]:
        problem = self.family.problem(parameters).to(self.device)
        positions = torch.arange(len(problem), device=self.device)
        parts = [
            (positions[chunk], solver.solve(problem[chunk])) for chunk in solver.chunks(problem)
        ]
        self.solved += len(problem)

        def joined(field: str) -> Paths:
            pieces = ((games, parts_of(getattr(solution, field))) for games, solution in parts)
            return merge([(games[within], x) for games, piece in pieces for within, x in piece])

        u = joined("u")
        entry = {"edges": u.edges, "u": u.values}
        for name, field in (("converged", "converged"), ("status", "statuses"), ("mixed", "mixed")):
            entry[name] = torch.cat([getattr(solution, field) for _, solution in parts])
        if with_flow:
            entry["mu"] = joined("mu").values
        return entry
