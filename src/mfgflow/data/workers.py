"""Solving pieces of games into entries of the cache: in this process, or through joblib.

The pieces are the same whatever solves them, and so are the labels. A process claims each piece
before it is solved and passes over those that another has claimed, so the ranks of a run and the
jobs of a sweep share the work too.
"""

import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from pickle import PicklingError

import joblib
import torch
from torch import Tensor

from mfgflow.data.cache import Cache, Entry
from mfgflow.errors import MfgflowWarning, warn
from mfgflow.model.family import Family
from mfgflow.runs import fingerprint
from mfgflow.solver import Solver
from mfgflow.solver.field import solve_field
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.time.paths import Paths, merge, parts_of

_WORTH_WORKERS = 20.0
"""`data.workers=auto` starts processes for work of so many seconds. Each takes a few to load."""

Pieces = dict[str, Tensor]
"""The parameters (games, size) of each piece, by its key in the cache."""
Solved = dict[str, Entry]


@dataclass
class Order:
    """All that a process needs to solve pieces."""

    family: Family
    solver: Solver
    with_flow: bool
    start_times: int | None
    """From how many times each game is solved, if the labels are of the master field."""
    device: torch.device
    box: Tensor
    """The family's fingerprint, as the process that gives the order reads it."""

    def solve(self, pieces: Pieces) -> Solved:
        family, solver = self.family, self.solver
        problem = family.problem(torch.cat([*pieces.values()])).to(self.device)
        if self.start_times is None:
            solution = solve_or_plan(solver, problem)
        else:
            solution = solve_field(solver, problem, family.domain.breaks, self.start_times)
        u = merge(parts_of(solution.u))
        mu = merge(parts_of(solution.mu)) if self.with_flow else None
        flags = {
            "converged": solution.converged,
            "status": solution.statuses,
            "mixed": solution.mixed,
            "inexact": solver.inexact(solution),
        }
        # The master field is known where mu is eta, whatever the time.
        flow = Paths.constant(problem.horizon, problem.eta) if self.start_times else solution.mu
        points, solved, start = fingerprint.visited_points(problem, u.at, flow.at), {}, 0
        for key, parameters in pieces.items():
            own = slice(start, start := start + len(parameters))
            entry = {name: values[own] for name, values in flags.items()}
            entry |= {"edges": u[own].edges, "u": u[own].values}
            entry |= {} if mu is None else {"mu": mu[own].values}
            visited = fingerprint.for_a_block(points[own][entry["converged"]])
            solved[key] = signed(entry, family, self.box, visited)
        return solved

    def solve_elsewhere(self, pieces: Pieces) -> tuple[Solved | None, list[str]]:
        """The entries with the warnings on the way. There are none if the game computes something
        else here, as it does when its file has been edited since the order's process read it."""
        if not fingerprint.agree(self.box, fingerprint.read_box(self.family)):
            return None, []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MfgflowWarning)
            solved = self.solve(pieces)
        return solved, [str(x.message) for x in caught if x.category is MfgflowWarning]


def signed(entry: Entry, family: Family, box: Tensor, visited: Tensor) -> Entry:
    """With the fingerprint by which a reader tells that it is of their game."""
    return entry | {
        "box": box,
        "visited": visited,
        "along": fingerprint.read_along(family, visited),
    }


class Labour:
    """The entries of a stream's pieces, which are solved in their order as they are asked for.

    `solved` counts the games that were solved for this process. `together` pieces make one task.
    """

    def __init__(
        self,
        order: Order,
        pieces: Pieces,
        cache: Cache,
        accepts: Callable[[Entry], bool],
        workers: int | str,
        together: int,
    ) -> None:
        self.order, self.pieces, self.cache, self.accepts = order, pieces, cache, accepts
        self.workers, self.together, self.solved = workers, together, 0
        self._waiting = [*pieces]
        self._results = self._in_any_order()

    def entry(self, key: str) -> Entry:
        while (entry := self.cache.find(key, self.accepts)) is None:
            if (solved := next(self._results, None)) is None:
                self.cache.release_claims()
                return self.cache.get(key, self.accepts, lambda: self._solve_here([key])[key])
            for name, own in solved.items():
                self.cache.put(name, self.accepts, own)
        if key in self._waiting:
            self._waiting.remove(key)
        return entry

    def close(self) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # joblib's, that tasks were cancelled
            self._results.close()
        self.cache.release_claims()

    def _solve_here(self, keys: list[str]) -> Solved:
        self.solved += sum(len(self.pieces[key]) for key in keys)
        return self.order.solve({key: self.pieces[key] for key in keys})

    def _claimed(self) -> Iterator[list[str]]:
        """Tasks of the pieces that nobody has solved or claimed."""
        task: list[str] = []
        for key in [*self._waiting]:
            if self.cache.claim(key, self.accepts):
                task.append(key)
            if task and len(task) == self.together:
                yield task
                task = []
        yield from [task] if task else []

    def _in_any_order(self) -> Generator[Solved, None, None]:
        tasks, left = self._claimed(), len(self._waiting)
        workers = (
            1 if self.workers == "auto" or self.order.device.type != "cpu" else int(self.workers)
        )
        while workers == 1 and (task := next(tasks, None)):
            started = time.perf_counter()
            solved = self._solve_here(task)
            left, seconds = left - 1, time.perf_counter() - started
            if (
                self.workers == "auto"
                and self.order.device.type == "cpu"
                and left * seconds > _WORTH_WORKERS
            ):
                workers = min(left, torch.get_num_threads())  # A sweep gives each job its share.
            yield solved
        if workers != 1:
            yield from self._through_joblib(tasks, workers)

    def _through_joblib(self, tasks: Iterator[list[str]], workers: int) -> Iterator[Solved]:
        """What it leaves unsolved is then solved here."""
        solve = joblib.delayed(self.order.solve_elsewhere)
        options = {"return_as": "generator_unordered", "batch_size": 1, "pre_dispatch": "n_jobs"}
        parallel = joblib.Parallel(workers, max_nbytes=None, **options)
        try:
            for solved, notes in parallel(
                solve({k: self.pieces[k] for k in task}) for task in tasks
            ):
                if solved is None:
                    warn(
                        "The game computes something else in a new process, so its labels are "
                        "solved in this one. Its file may have been edited since it was imported."
                    )
                    return
                for note in notes:
                    warn(note)
                self.solved += sum(len(self.pieces[key]) for key in solved)
                yield solved
        except (PicklingError, BrokenExecutor) as error:
            warn(f"The labels are solved in this process, since the workers failed: {error}")
