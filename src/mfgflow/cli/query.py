"""What mfgflow-solve and mfgflow-predict share: taking games in, and giving results out."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfgflow.cli import inline, summary
from mfgflow.console import log
from mfgflow.errors import InputError, require_choice, require_count, require_flag, warn
from mfgflow.formats.game_tables import read_games
from mfgflow.formats.result_files import check_output
from mfgflow.games.base import Game
from mfgflow.games.grid import grid_of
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
        game: Game | None = None,
    ) -> None:
        self.source = _path(config["input"])
        self.output, self.figure = _path(config["output"]), _path(config["figure"])
        self.view = config["view"]
        for key in ("rates", "control"):
            require_flag(key, config[key])
        if not isinstance(config["times"], list):
            require_count("times", config["times"], 2, MAX_TIMES)
        self._check_output(config["control"])
        self._check_figure(steady)
        self.at = self._checked_at(config["at"], domain, steady, game)
        self.arguments = {key: config[key] for key in ("eta", "kappa", "constants")}
        self.names: list[str] = []
        if not isinstance(config["constants"], dict):
            raise InputError("Give each constant by its name, as in +constants.b=3.")
        if config["encoding"] is not None and not self.source:
            warn("encoding has no effect, since no input file is read.")
        if self.source:
            if any(value not in (None, {}) for value in self.arguments.values()):
                raise InputError("Give either input=FILE or eta, kappa and constants, not both.")
            games = read_games(self.source, domain, optional, fixed, config["encoding"], steady)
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
        self.asked: int | None = None
        """How many of the times were asked for, if the figure's own come after them."""
        if self.at:
            times = domain.times(config["times"]).tolist()
            own = [x for x in self.at if all(abs(x - t) > 1e-9 * domain.T for t in times)]
            self.asked, self.arguments["times"] = len(times), times + own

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
        drawn = results, beside
        results, beside = self._as_asked(results), beside and self._as_asked(beside)
        noun = "equilibria" if in_full else "game(s)"
        log.info("%s %s %s in %.2g s.", verb, f"{len(results.u):,}", noun, seconds)
        summary.show_scores(results)
        for game in range(len(results.u) if in_full else 1):
            title = results.name(game) if in_full else f"Game {results.name(game)}"
            summary.show_game(results, game, title, beside)
        if self.output:
            write_results(results, self.output, progress=True)
            log.info("Wrote %s", self.output)
        if self.figure:
            self._draw(self.figure, *drawn)
            log.info("Drew %s", self.figure)

    def _check_output(self, has_control: bool) -> None:
        if self.output is None:
            return
        check_output(self.output)
        if self.source and self.output.resolve() == self.source.resolve():
            raise InputError("The output would overwrite the input. Choose another name.")
        if has_control and self.output.suffix.lower() != ".npz":
            raise InputError(
                f"control=true needs output=FILE.npz, since a {self.output.suffix} file has no "
                "columns for the control. For a table, set rates=true instead."
            )

    def _check_figure(self, steady: bool) -> None:
        require_choice("view", self.view, ("auto", "graph", "curves"))
        if self.figure:
            from mfgflow.analysis.canvas import check_figure

            check_figure(self.figure)
            if steady and self.figure.suffix.lower() == ".gif":
                raise InputError("A steady state does not move. Draw it as .png, .pdf or .svg.")
        elif self.view != "auto":
            warn("view has no effect, since no figure is drawn.")

    def _checked_at(
        self, at: Any, domain: Domain, steady: bool, game: Game | None
    ) -> list[float] | None:
        """Without the game, only `plot` can tell whether its figure has times to choose."""
        if at is None:
            return None
        if not self.figure:
            raise InputError("at chooses the times of a figure. Add figure=FILE.png.")
        if self.figure.suffix.lower() == ".gif":
            raise InputError("An animation shows all times. Leave out at, or draw a .png.")
        from mfgflow.analysis.snapshots import checked_times, require_snapshots

        in_space = game is None or getattr(game, "on_graph", False) or grid_of(game) is not None
        require_snapshots(in_space if self.view == "auto" else self.view == "graph", steady)
        return checked_times(at, 0, domain.T)

    def _as_asked(self, results: Results) -> Results:
        """The results without the times that were added for the figure."""
        if self.asked is None:
            return results
        fields = {
            name: getattr(results, name) for name in ("u", "mu", "control", "rates", "q", "U")
        }
        cut = {name: x[:, : self.asked] for name, x in fields.items() if x is not None}
        return replace(results, t=results.t[: self.asked], traffic=None, **cut)

    def _draw(self, path: Path, results: Results, beside: Results | None) -> None:
        from mfgflow.analysis.animation import animate
        from mfgflow.analysis.canvas import save
        from mfgflow.analysis.figures import plot

        if self.view != "auto":
            results.on_graph, results.grid = self.view == "graph", None
        if path.suffix.lower() == ".gif":
            animate(results, path)
        else:
            save(plot(results, beside, at=self.at), path)


def _path(value: object) -> Path | None:
    return None if value is None else Path(str(value)).expanduser()
