"""A trained flow map: save it, load it, predict with it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from mfgflow.derivatives import reverse_mode_only, without_vmap
from mfgflow.errors import InputError, OutsideTraining, require_flag, require_number, warn
from mfgflow.formats import whole
from mfgflow.games import Game, TerminalCost
from mfgflow.games.constants import drawn_fields
from mfgflow.model.domain import Domain, Numbers, Times, as_mapping
from mfgflow.model.family import Family
from mfgflow.model.problem import Problem
from mfgflow.networks import Fourier, Network
from mfgflow.networks.description import describe_network, rebuild_network
from mfgflow.networks.own import NetworkLike
from mfgflow.networks.training_set import warn_of_unusual_games
from mfgflow.prediction import Prediction, forward
from mfgflow.prediction_gradients import GradientGuard
from mfgflow.resources import choose_device, require_memory
from mfgflow.results import Collector, Results, chunk_limit
from mfgflow.runs import edits
from mfgflow.runs.description import describe, rebuild
from mfgflow.runs.other_grid import require_same_but_points
from mfgflow.runs.run_folder import RunFolder
from mfgflow.solver.response import responses_at_once

FORMAT_VERSION = 4
"""The latest that can be read. An operator is written with the `format_version` of its network."""
_DESCRIPTION, _WEIGHTS = "operator.json", "weights.safetensors"
_PARTS = "game", "terminal_cost"
_REMEDY = "Restore it from a copy, or train again."


class Operator:
    """Maps games of one family to their equilibria.

    `eta` is (d,) or (games, d), `kappa` is (k,) or (games, k), and `constants` maps each varied
    constant to a number or (games,). `times` is a count of equally spaced times, or the times
    themselves. Results are on the operator's device, and differentiable in all of these.
    """

    def __init__(
        self,
        network: Network,
        description: dict[str, Any],
        game: Game | type[Game] | None = None,
        terminal_cost: TerminalCost | type[TerminalCost] | None = None,
        test_error: float | None = None,
        drawing: dict[str, Any] | None = None,
        family: Family | None = None,
    ) -> None:
        """`family` is the described one, if it is at hand. It stands for the game and its cost."""
        if family is not None:
            game, terminal_cost = family.model.plain, family.model.terminal_cost
        self._drawing = (drawn_fields(game) if isinstance(game, Game) else None) or drawing or {}
        """The game's fields that only figures read, which its description leaves out."""
        self.network = network.eval().requires_grad_(False)
        self.domain, self.target, self.description = network.domain, network.target, description
        self._parts, self._test_error = (game, terminal_cost), test_error
        self._scanned: Problem | None = None
        if family is not None:
            self.family = self._checked(family.detached())
        elif game is not None or terminal_cost is not None:
            self.family  # noqa: B018 (a wrong game is refused now)

    @cached_property
    def family(self) -> Family:
        """The game and its terminal cost, which all but `u` needs."""
        return self._checked(rebuild(self.description, *self._parts))

    @property
    def device(self) -> torch.device:
        return self.network.unit.device

    def u(
        self,
        eta: Numbers,
        kappa: Numbers | None = None,
        *,
        constants: Mapping[str, Numbers] | None = None,
        times: Times = 101,
    ) -> Tensor:
        """The value function alone, (games, times, d): one forward pass.

        The arguments are those of `predict`. A master field has to be played out for this.
        """
        if self.target.is_field:
            return self.predict(eta, kappa, constants=constants, times=times).u
        return self._one_pass(eta, kappa, constants, times)[0]

    def master_field(
        self,
        eta: Numbers,
        kappa: Numbers | None = None,
        *,
        constants: Mapping[str, Numbers] | None = None,
        times: Times = 101,
    ) -> Tensor:
        """U(t, ., eta) as (games, times, d): the value of the game that starts from eta at time t.

        It takes one forward pass. The arguments are those of `predict`.
        """
        if not self.target.is_field:
            raise InputError("This operator has no master field. Train with target=master_field.")
        return self._one_pass(eta, kappa, constants, times)[0]

    def predict(
        self,
        eta: Numbers,
        kappa: Numbers | None = None,
        *,
        constants: Mapping[str, Numbers] | None = None,
        times: Times = 101,
        mu: bool | str = True,
        exploitability: bool = False,
        control: bool = False,
        rates: bool = False,
        progress: bool = False,
        tolerance: float | None = None,
    ) -> Results:
        """u, and what follows from it by one forward solve (and a backward one for the score).

        In a large batch, those solves are only about as accurate as the predicted u is.

        Args:
            eta: The initial distributions, (d,) or (games, d).
            kappa: The terminal cost's parameters, (k,) or (games, k); None if it has none.
            constants: A number or (games,) for each constant that varied in training, by name. A
                vector is (entries,) or (games, entries).
            times: A count of equally spaced times from 0 to T, or the times themselves.
            mu: Whether to give the flow of the players who follow the predicted u. "learned" takes
                it from the network instead, as an operator of mixed equilibria always does.
            exploitability: Whether to score each prediction, and to give its `error_estimate`.
            control: Whether to give the control.
            rates: Whether to give the jump rates, which `simulate` needs.
            progress: Whether a long prediction shows a bar.
            tolerance: Games whose `error_estimate` is above it go to the solver, and are marked
                `solved`. That estimate is of u, and says nothing about a learned mu.
        """
        for name, flag in (
            ("exploitability", exploitability),
            ("control", control),
            ("rates", rates),
        ):
            if isinstance(flag, str):
                require_flag(name, flag)
        learned, score = self._is_learned(mu), exploitability or tolerance is not None
        if self.network.trained_on.get("mixed") and not self.target.learns_mu and mu:
            warn(
                "Games of this family have mixed equilibria, whose mu does not follow from u.",
                OutsideTraining,
            )
        is_field = self.target.is_field
        if not (score or control or rates or is_field) and (learned or not mu):
            u, flow = self._one_pass(eta, kappa, constants, times)
            t = self.domain.times(times).to(self.device)
            results = Results(t, self.domain.states, u, flow if mu else None, source="learned")
            parts = zip((self.description[x] for x in _PARTS), self._parts, strict=True)
            if all(part["built_in"] or given is not None for part, given in parts):
                return self._described(results)
            results.title = self.description["game"]["name"]
            return results
        if learned and self.network.trained_on.get("mixed") and (control or rates):
            raise InputError(
                "This family has mixed equilibria, whose control follows from neither u nor mu. "
                "Take the control and the rates from the solver."
            )
        parameters, t = self._inputs(eta, kappa, constants, times)
        parameters, t = reverse_mode_only(parameters), reverse_mode_only(t)
        self._unedited_family().check_constants(parameters)
        tracked = torch.is_grad_enabled() and (parameters.requires_grad or t.requires_grad)
        if tolerance is not None:
            require_number("tolerance", tolerance, above=0)
            if tracked:
                raise InputError(
                    "A prediction with a tolerance has no gradient. Leave that out, or detach."
                )
        jumps = list(self.family.model.plain.jumps)
        numbers = len(t) * ((2 + is_field) * self.domain.d + len(jumps) * (control + rates))
        collector = Collector(len(parameters), numbers, progress)
        problem = self._problem(parameters)
        with torch.no_grad():
            size = min(responses_at_once(problem), chunk_limit(numbers))
        guard = GradientGuard(self.network, self.family, parameters, as_mapping(constants), learned)
        for chunk in collector.chunks(size):
            prediction = Prediction(self.network, problem[chunk], parameters[chunk])
            with guard.explaining(t, control), torch.set_grad_enabled(tracked):
                arrays = prediction.arrays(t, learned, score, control, rates)
                if tolerance is not None:
                    prediction.solve_doubtful(arrays, t, tolerance)
            collector.add(chunk, self.device, **arrays)
        results = Results(t, self.domain.states, **collector.arrays, jumps=jumps, names=[])
        results.feedback = partial(self._rates_at, parameters.detach()) if is_field else None
        self._described(results).following(problem[:1])
        return guard.results(results)

    def on(self, game: Game) -> "Operator":
        """The same operator for the game on a finer or a coarser grid. It needs `network=fno`.

        It gives the u that it learned on its own grid, so its error includes the gap between the
        two discretisations.

        Args:
            game: An instance that differs from the trained game only in its number of points.
        """
        if not isinstance(self.network, Fourier):
            raise InputError("Only network=fno answers on another grid. Train with that.")
        if not isinstance(game, Game):
            raise InputError("Give the game as an instance, as in operator.on(Crowd(n=256)).")
        trained = Operator(self.network, self.description, type(game), self._parts[1]).family
        family = Family(game, trained.terminal_cost, self.domain.vary, self.domain.planner)
        require_same_but_points(trained, family)
        saved, domain = describe_network(self.network), family.domain
        network = rebuild_network(saved, domain, self.network.state_dict()).to(self.device)
        edits.mark_as_trained(network, family)
        for of_each_state in ("eta_weights", "eta_range"):
            network.trained_on.pop(of_each_state, None)  # type: ignore[misc]
        return Operator(network, describe(family), game, trained.terminal_cost)

    def export(self) -> "torch.export.ExportedProgram":
        """The map to u as a program that runs without mfgflow, for any number of games and times.

        It takes float64 `parameters` (games, size), whose columns are eta, kappa and the varied
        constants in sorted order, and `t` (times,). It does not check them. With `target=u_and_mu`
        it gives the pair of u and mu, and with `target=master_field` that field.
        """
        parameters = torch.stack([*self.domain.box()] * 2).to(self.device)
        free = {0: torch.export.Dim.DYNAMIC}
        example = parameters, self.domain.times(5).to(self.device)
        self._give_game()
        self.network(*example)  # what a network works out on its first call is then a constant
        return torch.export.export(_Answers(self.network), example, dynamic_shapes=(free, free))

    def save(self, folder: str | Path) -> None:
        """Write `operator.json` and `weights.safetensors` into a folder, for `mfgflow.load`."""
        state = self.network.state_dict()  # cloned, since safetensors refuses tied weights
        tensors = {name: x.cpu().contiguous().clone() for name, x in state.items()}
        weights = safetensors.torch.save(tensors)
        content = {
            "format_version": self.network.format_version,
            "network": describe_network(self.network),
            "family": self.description,
            "weights_sha256": whole.digest(weights),
        }
        content |= {"drawing": self._drawing} if self._drawing else {}
        content["sha256"] = whole.digest(content)
        whole.write_file(Path(folder) / _WEIGHTS, weights)
        whole.write_json(Path(folder) / _DESCRIPTION, content)

    def _checked(self, family: Family) -> Family:
        """The family, unless its game has been edited since training. It is watched from now on."""
        network = self.network

        def first_values(parameters: Tensor) -> Tensor:
            network.family = family if network.uses_game else None
            return forward(network, parameters.to(self.device), network.unit.new_zeros(1))[0][:, 0]

        if not edits.operator_fits(network, family, first_values, self._test_error):
            raise _edited(family)
        self._sees_an_edit = edits.watch(family)
        return family

    def _problem(self, parameters: Tensor) -> Problem:
        """Unless constants vary, all games have the same breaks, which are searched for once."""
        if self.domain.vary or not self.family.model.methods.timed:
            return self.family.problem(parameters)
        if self._scanned is None or self._scanned.device != parameters.device:
            self._scanned = self.family.problem(parameters[:1].detach())
            self._scanned.cuts  # noqa: B018
        return self._scanned.with_tensors(*self.domain.split(parameters)[:2])

    def _described(self, results: Results) -> Results:
        results.of(self.family.model.plain, "learned", self.domain.vary, self._drawing)
        results.title += ", social optimum" * self.domain.planner
        return results

    def _give_game(self) -> None:
        if self.network.uses_game:
            self.network.family = self._unedited_family()

    def _unedited_family(self) -> Family:
        """The model has a copy of the game, but not of the helpers that its code calls."""
        family = self.family
        if self._sees_an_edit is not None and self._sees_an_edit():
            raise _edited(family)
        return family

    def _inputs(self, eta: Any, kappa: Any, constants: Any, times: Any) -> tuple[Tensor, Tensor]:
        self._give_game()
        for given in (eta, kappa, times, *as_mapping(constants).values()):
            if isinstance(given, Tensor):
                without_vmap(given)
        if isinstance(eta, Results):
            eta = eta.as_steady("eta", self.domain.states).as_eta()
        if isinstance(kappa, Results):
            kappa = kappa.as_steady("kappa", self.domain.states).as_kappa(
                self.description["terminal_cost"]["name"], self.domain.planner
            )
        parameters = self.domain.parameters(eta, kappa, constants).to(self.device)
        warn_of_unusual_games(self.domain, self.network.trained_on, parameters.detach())
        return parameters, self.domain.times(times, len(parameters)).to(self.device)

    def _one_pass(
        self, eta: Any, kappa: Any, constants: Any, times: Any
    ) -> tuple[Tensor, Tensor | None]:
        parameters, t = self._inputs(eta, kappa, constants, times)
        needed = 8 * len(parameters) * len(t) * self.domain.columns
        require_memory(needed, "Holding u", "Ask for fewer times or fewer games at once.")
        if not self.network.uses_game:
            return forward(self.network, parameters, t)
        guard = GradientGuard(self.network, self.family, parameters, as_mapping(constants), True)
        with guard.explaining(t):
            results = guard.results(Results(t, [], *forward(self.network, parameters, t)))
        return results.u, results.mu

    def _is_learned(self, mu: object) -> bool:
        if isinstance(mu, str) and mu != "learned":
            raise InputError(f"mu must be true, false or learned, not {mu!r}.")
        mixed = self.network.trained_on.get("mixed", False)
        return self.target.takes_learned_mu(mu == "learned", mixed)

    @torch.no_grad()
    def _rates_at(self, parameters: Tensor, game: int, t: Tensor, mu: Tensor) -> Tensor:
        """The rates (times, jumps) that the master field gives one game at a distribution (d,)."""
        own, t = parameters[game : game + 1].clone(), t.to(parameters)
        own[0, : len(mu)] = mu
        problem = self.family.problem(own)
        u = Prediction(self.network, problem, own).u(t)
        return problem.at(t).best_rates(u, problem.initial.expand_as(u))[:, 0].T.cpu()


def _edited(family: Family) -> InputError:
    return InputError(
        f"{family.model.name} or its terminal cost computes something else than it did in "
        "training. Restore its code, or train again."
    )


class _Answers(torch.nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, parameters: Tensor, t: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        u, mu = self.network.target.split(self.network(parameters, t))
        return u if mu is None else (u, mu)


def load(
    path: str | Path,
    game: Game | type[Game] | None = None,
    terminal_cost: TerminalCost | type[TerminalCost] | None = None,
    device: str | torch.device = "cpu",
    network: "NetworkLike | None" = None,
) -> Operator:
    """A saved operator. No code in it is run, and nothing that it names is imported.

    Args:
        path: A run folder, or an operator's own folder.
        game: The class of a game of your own, or an instance; all but `u` needs it.
        terminal_cost: Likewise for a terminal cost of your own.
        device: Where the operator computes: auto, cpu, gpu, cuda or cuda:N.
        network: The class of a network of your own, or an instance built as for training.
    """
    content, weights = read_operator(path)
    try:
        family = content["family"]
        description = {key: family[key] for key in (*_PARTS, "domain")}
        built = rebuild_network(content["network"], Domain(**family["domain"]), weights, network)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        if network is not None or "name" in content.get("network", ()):
            raise
        raise InputError(f"{path} is damaged ({type(error).__name__}). {_REMEDY}") from None
    built = built.to(choose_device(device))
    return Operator(
        built, description, game, terminal_cost, _test_error(path), content.get("drawing")
    )


def _test_error(path: str | Path) -> float | None:
    """The largest error in the tests of the run to which an operator belongs, if that is there."""
    folder = Path(path).expanduser()
    run = RunFolder(folder.parent if folder.name == "operator" else folder)
    with suppress(InputError, OSError, KeyError):
        return max(run.metrics()[key] for key in ("test/max_u", "test/edge_max_u"))
    return None


def read_operator(path: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and the weights of a saved operator, both checked against their sums."""
    folder = Path(path).expanduser()
    folder = folder / "operator" if (folder / "operator").is_dir() else folder
    file = folder / _DESCRIPTION
    if not file.is_file():
        if folder.suffix == ".ckpt" and folder.is_file():
            raise InputError(f"{path} is a checkpoint. Use FlowMapModule.load_from_checkpoint.")
        if (folder / "run.json").is_file():
            raise InputError(f"{path} is unfinished. Continue it: mfgflow-train resume={path}")
        raise InputError(f"There is no run or operator at {path}. Check the path.")
    content = whole.read_json(file, _REMEDY)
    whole.require_version(file, content.get("format_version"), FORMAT_VERSION)
    if content.pop("sha256", None) != whole.digest(content):
        raise InputError(f"{file} is damaged or was edited. {_REMEDY}")
    weights = (folder / _WEIGHTS).read_bytes() if (folder / _WEIGHTS).is_file() else b""
    if whole.digest(weights) != content.get("weights_sha256"):
        raise InputError(f"{folder / _WEIGHTS} is damaged or missing. {_REMEDY}")
    return content, safetensors.torch.load(weights)
