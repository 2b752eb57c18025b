"""A trained flow map: save it, load it, predict with it."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from mfgflow.errors import InputError, warn
from mfgflow.formats import whole
from mfgflow.games import Family, Game, TerminalCost
from mfgflow.games.description import rebuild
from mfgflow.games.domain import Domain, Numbers, Times
from mfgflow.networks import Network
from mfgflow.networks.description import describe_network, rebuild_network
from mfgflow.networks.own import NetworkLike
from mfgflow.resources import IN_CACHE, choose_device, require_memory
from mfgflow.results import Collector, Results, chunk_limit, policy
from mfgflow.solver.mesh import games_at_once
from mfgflow.solver.paths import as_distribution
from mfgflow.solver.response import respond

FORMAT_VERSION = 1
_DESCRIPTION, _WEIGHTS = "operator.json", "weights.safetensors"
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
    ) -> None:
        self.network = network.eval().requires_grad_(False)
        self.domain, self.description = network.domain, description
        self._parts = game, terminal_cost
        if game is not None or terminal_cost is not None:
            self.family  # noqa: B018 (a wrong game is refused now)

    @cached_property
    def family(self) -> Family:
        """The game and its terminal cost, which all but `u` needs."""
        return rebuild(self.description, *self._parts)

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

        The arguments are those of `predict`.
        """
        parameters, t = self._inputs(eta, kappa, constants, times)
        needed = 8 * len(parameters) * len(t) * self.domain.d
        require_memory(needed, "Holding u", "Ask for fewer times or fewer games at once.")
        return self._forward(parameters, t)

    def predict(
        self,
        eta: Numbers,
        kappa: Numbers | None = None,
        *,
        constants: Mapping[str, Numbers] | None = None,
        times: Times = 101,
        mu: bool = True,
        exploitability: bool = False,
        control: bool = False,
        rates: bool = False,
        progress: bool = False,
    ) -> Results:
        """u, and what follows from it by one forward solve (and a backward one for the score).

        Args:
            eta: The initial distributions, (d,) or (games, d).
            kappa: The terminal cost's parameters, (k,) or (games, k); None if it has none.
            constants: A number or (games,) for each constant that varied in training, by name.
            times: A count of equally spaced times from 0 to T, or the times themselves.
            mu: Whether to give the flow of the players who follow the predicted u.
            exploitability: Whether to score each prediction.
            control: Whether to give the control.
            rates: Whether to give the jump rates, which `simulate` needs.
            progress: Whether a long prediction shows a bar.
        """
        if not (mu or exploitability or control or rates):
            u = self.u(eta, kappa, constants=constants, times=times)
            return Results(self.domain.times(times).to(self.device), self.domain.states, u)
        parameters, t = self._inputs(eta, kappa, constants, times)
        self.family.check_constants(parameters)
        jumps = list(self.family.game.jumps)
        numbers = len(t) * (2 * self.domain.d + len(jumps) * (control + rates))
        collector = Collector(len(parameters), numbers, progress)
        size = min(games_at_once(self.family.problem(parameters.detach())), chunk_limit(numbers))
        for chunk in collector.chunks(size):
            problem = self.family.problem(parameters[chunk])
            value = partial(self._states_first, parameters[chunk])
            with torch.set_grad_enabled(torch.is_grad_enabled() and parameters.requires_grad):
                paths, score = respond(problem, value, self.network.flow_accuracy, exploitability)
            u, flow = value(t), as_distribution(paths.at(t))
            pieces = policy(problem, t, u, flow, control, rates)
            collector.add(chunk, self.device, u=u, mu=flow, exploitability=score, **pieces)
        return Results(t, self.domain.states, **collector.arrays, jumps=jumps, names=[])

    def export(self) -> "torch.export.ExportedProgram":
        """The map to u as a program that runs without mfgflow, for any number of games and times.

        It takes float64 `parameters` (games, size), whose columns are eta, kappa and the varied
        constants in sorted order, and `t` (times,). It does not check them.
        """
        parameters = torch.stack([*self.domain.box()] * 2).to(self.device)
        free = {0: torch.export.Dim.DYNAMIC}
        example = parameters, self.domain.times(5).to(self.device)
        return torch.export.export(self.network, example, dynamic_shapes=(free, free))

    def save(self, folder: str | Path) -> None:
        """Write `operator.json` and `weights.safetensors` into a folder, for `mfgflow.load`."""
        state = self.network.state_dict()  # cloned, since safetensors refuses tied weights
        tensors = {name: x.cpu().contiguous().clone() for name, x in state.items()}
        weights = safetensors.torch.save(tensors)
        content = {
            "format_version": FORMAT_VERSION,
            "network": describe_network(self.network),
            "family": self.description,
            "weights_sha256": whole.digest(weights),
        }
        content["sha256"] = whole.digest(content)
        whole.write_file(Path(folder) / _WEIGHTS, weights)
        whole.write_json(Path(folder) / _DESCRIPTION, content)

    def _inputs(self, eta: Any, kappa: Any, constants: Any, times: Any) -> tuple[Tensor, Tensor]:
        parameters = self.domain.parameters(eta, kappa, constants).to(self.device)
        if outside := self.domain.outside(parameters):
            warn(f"{outside} The prediction may be far off; check it with the solver.")
        return parameters, self.domain.times(times).to(self.device)

    def _forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        size = max(1, IN_CACHE // self.network.footprint(t))
        shared = t.ndim == 1 or len(t) == 1
        u = parameters.new_empty(len(parameters), t.shape[-1], self.domain.d)
        for start in range(0, len(parameters), size):
            block = slice(start, start + size)
            u[block] = self.network(parameters[block], t.flatten() if shared else t[block])
        return u

    def _states_first(self, parameters: Tensor, t: Tensor) -> Tensor:
        return self._forward(parameters, t).permute(2, 0, 1).contiguous()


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
        description = {key: family[key] for key in ("game", "terminal_cost", "domain")}
        built = rebuild_network(content["network"], Domain(**family["domain"]), weights, network)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        if network is not None or "name" in content.get("network", ()):
            raise
        raise InputError(f"{path} is damaged ({type(error).__name__}). {_REMEDY}") from None
    return Operator(built.to(choose_device(device)), description, game, terminal_cost)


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
