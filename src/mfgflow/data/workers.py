"""Solving pieces of games into entries of the cache: in this process, or in a pool of workers.

The pieces are the same whatever solves them, and so are the labels. A process claims each piece
before it is solved and passes over those that another has claimed, so the ranks of a run and the
jobs of a sweep share the work too.
"""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfgflow.data import pool
from mfgflow.data.cache import Cache, Entry
from mfgflow.data.relay import Relay
from mfgflow.errors import InputError, warn
from mfgflow.model.family import Family
from mfgflow.progress import News, Progress
from mfgflow.runs.edits import Seal
from mfgflow.solver import Solver
from mfgflow.solver.field import solve_field
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.status import watched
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
    seal: Seal
    """That of the game as the process that gives the order sees it."""

    def solve(self, pieces: Pieces) -> Solved:
        family, solver = self.family, self.solver
        problem = family.problem(torch.cat([*pieces.values()])).to(self.device)
        if self.start_times is None:
            solution = solve_or_plan(solver, problem)
        else:
            solution = solve_field(solver, problem, family.domain.breaks, self.start_times)
        u = _on_one_array(parts_of(solution.u), solution.converged)
        mu = _on_one_array(parts_of(solution.mu), solution.converged) if self.with_flow else None
        flags = {
            "converged": solution.converged,
            "status": solution.statuses,
            "mixed": solution.mixed,
            "inexact": solver.inexact(solution),
        }
        # The master field is known where mu is eta, whatever the time.
        flow = Paths.constant(problem.horizon, problem.eta) if self.start_times else solution.mu
        entries, start = [], 0
        for parameters in pieces.values():
            own = slice(start, start := start + len(parameters))
            entry = {name: values[own] for name, values in flags.items()}
            entry |= {"edges": u[own].edges, "u": u[own].values}
            entries.append(entry | ({} if mu is None else {"mu": mu[own].values}))
        sealed = self.seal.on_solutions(entries, problem, u.at, flow.at)
        return dict(zip(pieces, sealed, strict=True))

    def solve_elsewhere(self, pieces: Pieces, show: Callable[[News], None] | None) -> Solved:
        if self.seal.is_outdated():
            raise InputError(
                "The game computes something else in a new process. Its file may have been edited "
                "since it was imported."
            )
        with watched(show):
            return self.solve(pieces)


def _on_one_array(groups: list[tuple[Tensor, Paths]], converged: Tensor) -> Paths:
    """All games are padded to the longest mesh, and that of a game which failed can be hundreds of
    times longer than the others. Nobody reads such a game, so in a group that has only failed
    games, a path of another group holds their places."""
    useful = [(games, paths) for games, paths in groups if converged[games].any()]
    if not useful:
        return merge(groups)
    filler = useful[0][1]
    failed = [games for games, _ in groups if not converged[games].any()]
    return merge(useful + [(games, filler[torch.zeros_like(games)]) for games in failed])


class PieceQueue:
    """The entries of a stream's pieces, which are solved in their order as they are asked for.

    `solved` counts the games that were solved for this process. `together` pieces make one task.
    `progress` is kept up to date, in games.
    """

    def __init__(
        self,
        order: Order,
        pieces: Pieces,
        cache: Cache,
        accepts: Callable[[Entry], bool],
        workers: int | str,
        together: int,
        progress: Progress,
    ) -> None:
        self.order, self.pieces, self.cache, self.accepts = order, pieces, cache, accepts
        self.workers, self.together, self.solved = workers, together, 0
        self.progress, self._waiting = progress, [*pieces]
        self.solved_keys: set[str] = set()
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
        self._results.close()
        self.cache.release_claims()

    def _games(self, keys: Iterable[str]) -> int:
        return sum(len(self.pieces[key]) for key in keys)

    def _show(self, running: Iterable[tuple[int, News]]) -> None:
        """`running` has the games and the news of each task that is under way."""
        done = float(self.solved)
        for games, news in running:
            done, self.progress.note = done + games * news.share, news.note
        self.progress.done = done

    def _count(self, solved: Solved) -> Solved:
        self.solved += self._games(solved)
        self.solved_keys.update(solved)
        return solved

    def _solve_here(self, keys: list[str]) -> Solved:
        games = self._games(keys)
        with watched((lambda news: self._show([(games, news)])) if self.progress.shown else None):
            solved = self._count(self.order.solve({key: self.pieces[key] for key in keys}))
        self._show([])
        return solved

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
        if self.workers != 1 and self.order.device.type == "cpu":
            seconds = 0.0
            while self.workers == "auto" and left * seconds <= _WORTH_WORKERS:
                if (task := next(tasks, None)) is None:
                    return
                started = time.perf_counter()
                solved = self._solve_here(task)
                left, seconds = left - 1, time.perf_counter() - started
                yield solved
            yield from self._by_workers(tasks, left)
            self.cache.release_claims()
        yield from map(self._solve_here, self._claimed())

    def _by_workers(self, tasks: Iterator[list[str]], left: int) -> Iterator[Solved]:
        """Whatever keeps the workers from a piece, it is then solved here. So an error of the game
        itself is raised as it is without workers."""
        relay, before = Relay(), self.solved

        def call(task: list[str]) -> Callable[[], Solved]:
            show = relay.sender(task[0], self._games(task)) if self.progress.shown else None
            return partial(self.order.solve_elsewhere, {x: self.pieces[x] for x in task}, show)

        def show() -> None:
            running = [*relay.news(ended=self.solved_keys)]
            if not running and self.solved == before and isinstance(workers, pool.Processes):
                self.progress.warming_up("starting the workers")
            self._show(running)

        try:
            if (workers := pool.choose(self.workers, left)) is None:
                return
            with closing(relay), closing(pool.results(workers, map(call, tasks), show)) as results:
                for solved in results:
                    self._count(solved)
                    show()
                    yield solved
        except pool.WorkersFailed as failure:
            warn(
                f"The labels are solved in this process, since the workers failed: {failure}. "
                "Set data.workers=1 to do without them."
            )
