"""The questions that mfgflow-solve answers: an equilibrium, all of them, a plan, a steady state."""

import dataclasses
import time
from typing import Any

import numpy as np

from mfgflow.cli import inline
from mfgflow.cli.query import Query
from mfgflow.config.objects import build, build_family
from mfgflow.console import log
from mfgflow.errors import InputError, abridge, require_flag, warn
from mfgflow.games.constants import constant_names, vector_names
from mfgflow.games.library import is_built_in
from mfgflow.games.library.graph import show_graph
from mfgflow.model.checker import check_game, findings_of
from mfgflow.progress import Progress
from mfgflow.results import Results
from mfgflow.solver import Solver
from mfgflow.solver.equilibrium import equilibria, pose, require_converged, solve
from mfgflow.solver.search import warn_of_several
from mfgflow.solver.status import watched
from mfgflow.solver.steady.stationary import require_steady_states, stationary

_NOT_STEADY = {"eta": None, "kappa": None, "times": 101, "device": "auto"}
"""The settings that a steady state has no use for, with their defaults."""


class Solving:
    def __init__(self, config: dict[str, Any]) -> None:
        for key in ("check_game", "equilibria", "planner", "stationary"):
            require_flag(key, config.setdefault(key, False))
        self.config, self.family = config, build_family(config)
        self.game, self.cost = self.family.game, self.family.terminal_cost
        self.solver = build(config, "solver", Solver)
        self._check_question()
        show_graph(self.game)
        findings = check_game(self.game, self.cost) if config["check_game"] else None
        if findings and (findings.undeclared_breaks or findings.cpu_only):
            log.info("%s", findings)
        sizes = {name: len(getattr(self.game, name)) for name in vector_names(self.game)}
        domain = dataclasses.replace(self.family.domain, entries=sizes)
        optional = [*constant_names(self.game), *sizes]
        settings = config | self._example()
        self.query = Query(settings, domain, optional, ["T"], config["stationary"], self.game)
        self.start = inline.distribution("start", config["start"], domain)
        self._warn_of_unused_constants()
        self.options = self.query.arguments | {"solver": self.solver, "check_game": False}

    def run(self) -> None:
        if self.config["stationary"]:
            return self._steady_states()
        eta, kappa, constants = (self.options[key] for key in ("eta", "kappa", "constants"))
        planner = self.config["planner"]
        _, problem = pose(self.game, self.cost, eta, kappa, constants, False, planner)
        is_checked = self.config["check_game"]
        if is_checked and constants and isinstance(fault := findings_of(problem.model), str):
            raise InputError(fault)
        options, started = self.options | {"device": self.config["device"]}, time.perf_counter()
        if self.config["equilibria"]:
            starts = {} if self.config["starts"] is None else {"starts": self.config["starts"]}
            found = equilibria(self.game, self.cost, **options, **starts, progress=True)
            return self.query.deliver(found, "Found", time.perf_counter() - started, in_full=True)
        options |= {"strict": False, "progress": True}
        results = solve(self.game, self.cost, **options, start=self.start, planner=planner)
        seconds = time.perf_counter() - started
        if isinstance(kappa, Results):  # The equilibrium is given the very same terminal cost.
            options["kappa"] = kappa.u[:, 0]
        beside = solve(self.game, self.cost, **options, exploitability=False) if planner else None
        # The games that did converge are not lost: files are written first, and mark the others.
        self.query.deliver(results, "Planned" if planner else "Solved", seconds, beside=beside)
        require_converged(results, self.solver)
        if self.start is None and is_checked and not planner:
            advice = "set check_game=false, or give a start"
            search = Progress("Searching for other equilibria", 1, advice=advice)
            with search, watched(search.hear):
                warn_of_several(problem, results.name)

    def _steady_states(self) -> None:
        options = {key: self.options[key] for key in ("constants", "control", "rates", "solver")}
        options |= {"start": self.start, "strict": False, "progress": True}
        options |= {"check_game": self.config["check_game"] and bool(options["constants"])}
        planner, started = self.config["planner"], time.perf_counter()
        results = stationary(self.game, **options, planner=planner, names=self.query.names)
        seconds = time.perf_counter() - started
        beside = stationary(self.game, **options) if planner else None
        self.query.deliver(results, "Sought the steady state of", seconds, beside=beside)
        require_steady_states(results)

    def _check_question(self) -> None:
        config = self.config
        if config["equilibria"] and config["start"] is not None:
            raise InputError("start picks one equilibrium, and equilibria=true all. Give one.")
        for key in ("planner", "stationary") if config["equilibria"] else ():
            if config[key]:
                raise InputError(
                    f"equilibria=true lists the players' flows, so it cannot go with {key}=true."
                )
        if config["starts"] is not None and not config["equilibria"]:
            warn("starts has no effect without equilibria=true.")
        unused = [
            key for key, default in _NOT_STEADY.items() if config[key] not in (default, "cpu")
        ]
        if config["stationary"] and unused:
            raise InputError(
                f"A steady state has no use for {abridge(unused)}. It has no beginning and no end, "
                "and is solved on the CPU. A first guess of mu is start=."
            )

    def _example(self) -> dict[str, Any]:
        """Some built-in games have too many states to type, and come with a game to begin with."""
        config, example = self.config, getattr(self.game, "example", None)
        is_given = config["stationary"] or config["eta"] is not None or config["input"] is not None
        if is_given or example is None or not is_built_in(self.game):
            return {}
        log.info("No eta is given, so this is the example: %s", example.__doc__)
        own = {key: np.asarray(values) for key, values in example().items()}
        fits = config["kappa"] is None and len(own["kappa"]) == self.family.domain.kappa_size
        return own if fits else {"eta": own["eta"]}

    def _warn_of_unused_constants(self) -> None:
        defaults: dict[str, Any] = {
            field.name: field.default for field in dataclasses.fields(self.game)
        }
        given = self.query.arguments["constants"]
        for name in given.keys() & self.config["model"].keys() & defaults.keys():
            if not np.array_equal(self.config["model"][name], defaults[name]):
                warn(f"model.{name} has no effect, since each game gives its own.")
