"""What mfgflow-solve and mfgflow-predict share: taking games in, and giving results out."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch

from mfgflow.cli import inline
from mfgflow.console import log
from mfgflow.errors import InputError, abridge, require_choice, require_count, require_flag, warn
from mfgflow.formats.game_tables import read_games
from mfgflow.formats.result_files import check_output
from mfgflow.model.domain import MAX_TIMES, Domain
from mfgflow.results import Results, write_results


class Query:
    """The settings of conf/games.yaml, checked before any work is done."""

    def __init__(
        self,
        config: dict[str, Any],
        domain: Domain,
        optional: Collection[str],
        fixed: Collection[str],
        steady: bool = False,
    ) -> None:
        self.output, self.figure, source = (
            _path(config[key]) for key in ("output", "figure", "input")
        )
        for key in ("rates", "control"):
            require_flag(key, config[key])
        if not isinstance(config["times"], list):
            require_count("times", config["times"], 2, MAX_TIMES)
        if self.output:
            check_output(self.output)
            if source and self.output.resolve() == source.resolve():
                raise InputError("The output would overwrite the input. Choose another name.")
            if config["control"] and self.output.suffix.lower() != ".npz":
                raise InputError(
                    "A control need not fit a table's rows. Write .npz, or use rates=true."
                )
        if self.figure:
            from mfgflow.analysis.canvas import check_figure

            check_figure(self.figure)
            if steady and self.figure.suffix.lower() == ".gif":
                raise InputError("A steady state does not move. Draw it as .png, .pdf or .svg.")
        self.view = config["view"]
        require_choice("view", self.view, ("auto", "graph", "curves"))
        if self.view != "auto" and not self.figure:
            warn("view has no effect, since no figure is drawn.")
        self.arguments = {key: config[key] for key in ("eta", "kappa", "constants")}
        self.names: list[str] = []
        if not isinstance(config["constants"], dict):
            raise InputError("Give each constant by its name, as in +constants.b=3.")
        if config["encoding"] is not None and not source:
            warn("encoding has no effect, since no input file is read.")
        if source:
            if any(value not in (None, {}) for value in self.arguments.values()):
                raise InputError("Give either input=FILE or eta, kappa and constants, not both.")
            games = read_games(source, domain, optional, fixed, config["encoding"], steady)
            self.arguments = {"eta": games.eta, "kappa": games.kappa, "constants": games.constants}
            self.names = games.names
        elif config["eta"] is None and not steady:
            raise InputError(
                f"Give one game as eta=[...] with {domain.d} masses or as eta=uniform, or many as "
                "input=FILE."
            )
        else:
            self.arguments["eta"] = inline.distribution("eta", config["eta"], domain)
            self.arguments["kappa"] = inline.terminal_parameters(config["kappa"], domain)
        self.arguments |= {key: config[key] for key in ("times", "rates", "control")}

    def deliver(
        self,
        results: Results,
        verb: str,
        seconds: float,
        in_full: bool = False,
        beside: Results | None = None,
    ) -> None:
        """Print a summary, of all equilibria of a search if `in_full`, and write the files. Plans
        are set `beside` the equilibria of their games."""
        if beside is not None and beside.converged is not None and not beside.converged.all():
            warn("An equilibrium did not converge, so the plan is not set beside it.")
            beside = None
        results.names = results.names or self.names
        noun = "equilibria" if in_full else "game(s)"
        log.info("%s %s %s in %.2g s.", verb, f"{len(results.u):,}", noun, seconds)
        if results.converged is not None and results.iterations is not None:
            converged, most = int(results.converged.sum()), int(results.iterations.max())
            log.info("%s converged, in at most %d iterations.", f"{converged:,}", most)
        if results.mixed is not None and (mixed := int(results.mixed.sum())):
            log.info(
                "%s mixed: players randomise%s.",
                f"{mixed:,}",
                "" if results.steady else " over a part of the horizon",
            )
        if results.exploitability is not None:
            log.info("Largest exploitability: %.2g", results.exploitability.max())
        if results.solved is not None:
            log.info("%s above the tolerance went to the solver.", f"{results.solved.sum():,}")
        if results.error_estimate is not None:
            of = "u" if results.converged is None else "u or mu"
            log.info("Largest estimated error in %s: %.2g", of, results.error_estimate.max())
        for game in range(len(results.u) if in_full else 1):
            name = " ".join(results.name(game).split())
            log.info("%s, states %s:", name if in_full else f"Game {name}", abridge(results.states))
            first, last = ("", "") if results.steady else (f"({results.t[x]:g})" for x in (0, -1))
            log.info("  u%s = %s", first, _numbers(results.u[game, 0]))
            if results.mu is not None:
                log.info("  mu%s = %s", last, _numbers(results.mu[game, -1]))
            if results.social_cost is not None:
                log.info("  %s", _costs(results, beside, game))
        if self.output:
            write_results(results, self.output, progress=True)
            log.info("Wrote %s", self.output)
        if self.figure:
            from mfgflow.analysis.animation import animate
            from mfgflow.analysis.canvas import save
            from mfgflow.analysis.figures import plot

            results.on_graph = {"graph": True, "curves": False}.get(self.view, results.on_graph)
            results.grid = results.grid if self.view == "auto" else None
            if self.figure.suffix.lower() == ".gif":
                animate(results, self.figure)
            else:
                save(plot(results, beside), self.figure)
            log.info("Drew %s", self.figure)


def _path(value: object) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()


def _costs(results: Results, beside: Results | None, game: int) -> str:
    assert results.social_cost is not None
    cost = float(results.social_cost[game])
    is_ergodic = results.ergodic_cost is not None and results.ergodic_cost[game].isfinite()
    text = f"{'cost for a unit of time' if is_ergodic else 'social cost'} = {cost:.6f}"
    if beside is None or beside.social_cost is None:
        return text
    selfish = float(beside.social_cost[game])
    text += f", against {selfish:.6f} in the equilibrium"
    # Discounted steady states are reached along different ways, whose costs are left out.
    is_fair = (
        (is_ergodic or not results.steady)
        and results.status
        and results.status[game] == "converged"
    )
    return text + (
        f", so the price of anarchy is {selfish / cost:.4f}" if is_fair and cost > 0 else ""
    )


def _numbers(values: torch.Tensor) -> str:
    return abridge(f"{value:.6f}" for value in values.tolist())
