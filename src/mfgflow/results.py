"""Solved or predicted games, at the times that were asked for."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats import result_files
from mfgflow.games import Game
from mfgflow.games.constants import drawn_fields
from mfgflow.games.grid import Grid, grid_of
from mfgflow.games.populations import Population, populations_of
from mfgflow.model.problem import Problem
from mfgflow.progress import SHORTER_SOLVE, News, Progress
from mfgflow.resources import AT_ONCE, require_memory

_TRAFFIC_PER_STATE = 16
"""Large results keep their `traffic` up to so many jumps per state, as roads and grids have. That
of a denser graph would take far more memory than u and mu, and nobody has asked for it."""


@dataclass
class Results:
    """Float64 tensors with one game on the first axis; what was not asked for is None."""

    t: Tensor
    """(times,): the times that were asked for"""
    states: list[str]
    """The names of the d states."""
    u: Tensor
    """(games, times, d): the value function"""
    mu: Tensor | None = None
    """(games, times, d): the distribution of the population"""
    control: Tensor | None = None
    """(games, times, controls), as the game's `best_control` lays them out. Where players
    randomise, it is the mean of their mixed strategy."""
    rates: Tensor | None = None
    """(games, times, jumps), in the order of `jumps`"""
    exploitability: Tensor | None = None
    """(games,): what a player could gain by deviating"""
    converged: Tensor | None = None
    """(games,), from the solver: whether each game converged"""
    iterations: Tensor | None = None
    """(games,), from the solver: the iterations that each game took"""
    jumps: list[tuple[str, str]] = field(default_factory=list)
    """The source and the target of each jump, for results with `rates` or on a graph."""
    names: list[str] = field(default_factory=list)
    """A name for each game, if the input gave any."""
    status: list[str] | None = None
    """From the solver: converged, stalled, iteration limit, mesh limit, non-finite value, or
    not the optimum."""
    mixed: Tensor | None = None
    """(games,), from the solver: whether players randomise over a part of the horizon"""
    error_estimate: Tensor | None = None
    """(games,). Of a solve, the largest error in u or mu. Of a scored prediction, the largest gap
    between u and the best response to its flow."""
    solved: Tensor | None = None
    """(games,), of a prediction with a tolerance: whether the solver's answer took its place"""
    U: Tensor | None = None
    """(games, times, d), from a master field: the value of the game that starts from eta at t"""
    feedback: Callable[[int, Tensor, Tensor], Tensor] | None = field(default=None, repr=False)
    """From a master field: the rates (times, jumps) for a game's index, times and a distribution"""

    title: str = ""
    """The game, with the constants that differ from its defaults."""
    source: str = ""
    """solved, planned or learned"""
    on_graph: bool = False
    """Whether figures draw the game on the graph of its jumps."""

    social_cost: Tensor | None = None
    """(games,), from the solver: the mean cost of a player, discounted to time 0. Of an ergodic
    game, the mean cost per unit of time."""
    q: Tensor | None = None
    """(games, times, k): the aggregates, if the game has any"""
    ergodic_cost: Tensor | None = None
    """(games,), of a steady state without a discount: the mean cost per unit of time"""
    steady: bool = False
    """Whether these are steady states."""
    grid: Grid | None = None
    """That of a continuous state, on which figures draw the game."""
    populations: list[Population] = field(default_factory=list)
    positions: dict[str, list[float]] | None = field(default=None, repr=False)
    """The x and y at which figures draw each node of a graph."""
    control_names: list[str] = field(default_factory=list, repr=False)
    breaks: list[float] = field(default_factory=list)
    """The times at which the first game changes abruptly."""
    traffic: Tensor | None = field(default=None, repr=False)
    """(times, jumps), of the first game on a graph: the mass that takes a jump per unit of time.
    A mixed equilibrium has none, nor has a large dense graph; their figures need `rates`."""
    method: list[str] | None = None
    """From the solver: the method that gave each game's answer, in plain words."""

    def __new__(cls, *_: Any, steady: bool = False, **__: Any) -> "Results":
        return object.__new__(SteadyResults if steady else cls)

    def of(
        self,
        game: Game,
        source: str,
        varied: Collection[str] = (),
        drawing: Mapping[str, Any] | None = None,
    ) -> Self:
        """These results, told which game they are of. `drawing` stands for its `drawn_fields`."""
        drawing = drawing or drawn_fields(game)
        self.title, self.source = _title_of(game, varied, drawing.get("title")), source
        self.on_graph = getattr(game, "on_graph", False) is True
        self.positions = drawing.get("positions")
        self.grid, self.populations = grid_of(game), populations_of(game)
        self.jumps = self.jumps or (list(game.jumps) if self.on_graph else [])
        names = getattr(game, "control_names", ()) if self.control is not None else ()
        self.control_names = [*map(str, names)] if isinstance(names, list | tuple) else []
        return self

    @torch.no_grad()
    def following(self, problem: Problem) -> Self:
        """These results, with the `breaks` and the `traffic` of their first game, which is
        given."""
        if problem.timed:
            breaks = problem.cuts.breaks[0].tolist()
            self.breaks = sorted({t for t in breaks if 0 < t < problem.horizon})
        is_mixed = self.mixed is not None and bool(self.mixed[0])
        most = max(AT_ONCE, _TRAFFIC_PER_STATE * self.u[0].numel())
        fits = len(self.t) * len(self.jumps) <= most
        if self.on_graph and self.mu is not None and not is_mixed and fits:
            self.traffic = self.u.new_empty(len(self.t), len(self.jumps))
            size = chunk_limit(max(1, len(self.jumps)))
            for times in (slice(x, x + size) for x in range(0, len(self.t), size)):
                u, mu = (
                    y[:1, times].permute(2, 0, 1).to(problem.device) for y in (self.u, self.mu)
                )
                game = problem.at(self.t[times].to(problem.device))
                leaving = mu[game.jumps.ends(mu.device)[0]] * game.best_rates(u, mu)
                self.traffic[times] = leaving[:, 0].T.to(self.u.device)
        return self

    def as_steady(self, role: str, states: Sequence[str]) -> "SteadyResults":
        """These results, if they are steady states that can serve as `role` of another solve."""
        if not isinstance(self, SteadyResults) or self.states != [*states]:
            raise InputError(f"{role} takes the results of stationary, for the same states.")
        if self.converged is not None and not self.converged.all():
            raise InputError(f"{role} has a steady state that did not converge. Leave that out.")
        return self

    def source_of(self, game: int) -> str:
        return "solved" if self.solved is not None and self.solved[game] else self.source

    def name(self, game: int) -> str:
        return (self.names[game] if self.names else "") or str(game + 1)


@dataclass
class SteadyResults(Results):
    """Steady states, which have one time. They can be the start or the end of a transition."""

    steady: bool = True

    def as_eta(self) -> Tensor:
        """mu as (games, d)."""
        assert self.mu is not None
        return self.mu[:, 0]

    def as_kappa(self, terminal_cost: str, planner: bool) -> Tensor:
        """The kappa for which u(T) is that of these steady states, under the named terminal
        cost."""
        if terminal_cost != "Linear":
            raise InputError("A steady state ends a transition only under terminal_cost=linear.")
        if (self.source == "planned") != planner:
            warn(
                "Only one of the steady state in kappa and this solve is a planner's. A planner's "
                "u is a marginal social cost, and a player's is their own."
            )
        return self.u[:, 0]


def _title_of(game: Game, varied: Collection[str], name: str | None) -> str:
    """Its name and size, and the numbers in which it differs from its defaults."""
    values = {x: getattr(game, x.name) for x in fields(game)}
    changed = [
        f"{x.name} = {value:g}"
        for x, value in values.items()
        if isinstance(value, int | float) and not isinstance(value, bool)
        if value != x.default and x.name not in (*varied, "d")
    ]
    notes = [f"{len(game.states)} states", *changed, *(f"{name} varied" for name in varied)]
    return f"{name or type(game).__name__}: {abridge(notes, 6)}"


def write_results(results: Results, file: str | Path, progress: bool = False) -> None:
    """Write results to a file, whole or not at all.

    Args:
        results: What `solve` or `Operator.predict` gave.
        file: An `.npz` archive, which holds no pickles, or a `.csv` or `.tsv` table with a row for
            each game, time and state.
        progress: Whether to show a bar while a large table is written.
    """
    tensors = {name: x for name, x in vars(results).items() if isinstance(x, Tensor)}
    arrays = {name: x.detach().cpu().numpy() for name, x in tensors.items()}
    if results.status is not None:
        arrays["status"] = np.array(results.status)
    if results.method is not None:
        arrays["method"] = np.array(results.method)
    if results.steady:
        arrays["steady"] = np.array(True)
    if results.source == "planned":
        arrays["planned"] = np.array(True)
    names = results.states, results.jumps, results.names
    result_files.write(Path(file).expanduser(), arrays, *names, progress)


class Collector:
    """Fills arrays chunk by chunk, so that no result is ever held twice."""

    def __init__(self, games: int, numbers_each: int, progress: bool) -> None:
        task = f"Holding the results of {games:,} game(s)"
        require_memory(
            8 * games * numbers_each, task, "Ask for fewer times or fewer games at once."
        )
        self.games, self._size = games, games
        self._progress = Progress(f"{games:,} game{'s' * (games != 1)}", games, progress)
        self._finished = 0
        self.arrays: dict[str, Any] = {}

    def chunks(self, size: int) -> Iterator[slice]:
        with self._progress as progress:
            for start in range(0, self.games, size):
                progress.done = self._finished = start
                self._size = min(size, self.games - start)
                yield slice(start, start + size)

    def show(self, news: News) -> None:
        """How far a solver is with the present chunk."""
        progress = self._progress
        progress.note, progress.advice = news.note, SHORTER_SOLVE
        progress.done = self._finished + news.share * self._size

    def add(self, chunk: slice, device: torch.device, **pieces: Tensor | None) -> None:
        """Pieces are (games,), or (rows, games, times) as the solver lays them out."""
        for name, piece in pieces.items():
            if piece is None:
                continue
            piece = piece.permute(1, 2, 0) if piece.ndim == 3 else piece
            if name not in self.arrays:
                self.arrays[name] = piece.new_empty(self.games, *piece.shape[1:], device=device)
            self.arrays[name][chunk] = piece


def policy(
    problem: Problem,
    t: Tensor,
    u: Tensor,
    mu: Tensor,
    control: bool,
    rates: bool,
    mixed: Mapping[int, Tensor] | None = None,
) -> dict[str, Tensor | None]:
    """The aggregates that go with u and mu, and the control and the jump rates where they are asked
    for. `mixed` has the controls (controls, 1, times) that do not follow from u, by the game's
    position."""
    if not (control or rates or problem.model.methods.take_q):
        return {}
    game = problem.at(t)
    chosen = game.best_control(u, mu)
    if mixed:
        chosen = chosen.clone()
        for position, values in mixed.items():
            chosen[:, position] = values[:, 0]
    jump_rates = game.rates(chosen, mu).expand(-1, *mu.shape[1:]) if rates else None
    q = game.aggregates(chosen, mu) if game.take_q else None
    return {"control": game.shown(chosen) if control else None, "rates": jump_rates, "q": q}


def chunk_limit(numbers_each: int) -> int:
    """The most games whose results are worth holding in one chunk."""
    return max(1, AT_ONCE // numbers_each)
