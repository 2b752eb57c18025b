"""A trained flow map: save it, load it, predict with it."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from mfgflow import storage
from mfgflow.errors import InputError, MfgflowError, warn
from mfgflow.games import Family
from mfgflow.games.description import rebuild
from mfgflow.games.domain import Domain
from mfgflow.networks import KINDS, Network
from mfgflow.resources import choose_device, require_memory
from mfgflow.results import Collector, Results, chunk_limit, policy
from mfgflow.solver.mesh import games_at_once
from mfgflow.solver.paths import as_distribution
from mfgflow.solver.response import respond

FORMAT_VERSION = 1
_DESCRIPTION, _WEIGHTS = "operator.json", "weights.safetensors"
_BLOCK_NUMBERS = 2**19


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
        game: Any = None,
        terminal_cost: Any = None,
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
        eta: Any,
        kappa: Any = None,
        *,
        constants: Mapping[str, Any] | None = None,
        times: Any = 101,
    ) -> Tensor:
        """The value function alone, (games, times, d): one forward pass."""
        parameters, t = self._inputs(eta, kappa, constants, times)
        needed = 8 * len(parameters) * len(t) * self.domain.d
        require_memory(needed, "Holding u", "Ask for fewer times or fewer games at once.")
        return self._forward(parameters, t)

    def predict(
        self,
        eta: Any,
        kappa: Any = None,
        *,
        constants: Mapping[str, Any] | None = None,
        times: Any = 101,
        mu: bool = True,
        exploitability: bool = False,
        control: bool = False,
        rates: bool = False,
        progress: bool = False,
    ) -> Results:
        """u, and what follows from it by one forward solve (and a backward one for the score)."""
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
            pieces = policy(problem, u, flow, control, rates)
            collector.add(chunk, self.device, u=u, mu=flow, exploitability=score, **pieces)
        return Results(t, self.domain.states, **collector.arrays, jumps=jumps, names=[])

    def save(self, folder: str | Path) -> None:
        tensors = {name: x.cpu().contiguous() for name, x in self.network.state_dict().items()}
        weights = safetensors.torch.save(tensors)
        content = {
            "format_version": FORMAT_VERSION,
            "network": {"kind": self.network.kind, "arguments": self.network.arguments},
            "family": self.description,
            "weights_sha256": storage.digest(weights),
        }
        content["sha256"] = storage.digest(content)
        storage.write_file(Path(folder) / _WEIGHTS, weights)
        storage.write_json(Path(folder) / _DESCRIPTION, content)

    def _inputs(self, eta: Any, kappa: Any, constants: Any, times: Any) -> tuple[Tensor, Tensor]:
        parameters = self.domain.parameters(eta, kappa, constants).to(self.device)
        if outside := self.domain.outside(parameters):
            warn(f"{outside} The prediction may be far off; check it with the solver.")
        return parameters, self.domain.times(times).to(self.device)

    def _forward(self, parameters: Tensor, t: Tensor) -> Tensor:
        size = max(1, _BLOCK_NUMBERS // self.network.footprint(t))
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
    game: Any = None,
    terminal_cost: Any = None,
    device: str | torch.device = "cpu",
) -> Operator:
    """The operator of a run folder, or of an operator's own folder. No code in it is run.

    For more than `u` of a game or terminal cost of your own, pass its class or an instance.
    """
    folder = Path(path).expanduser()
    folder = folder / "operator" if (folder / "operator").is_dir() else folder
    file, remedy = folder / _DESCRIPTION, "Restore it from a copy, or train again."
    if not file.is_file():
        if (folder / "run.json").is_file():
            raise InputError(f"{path} is unfinished. Continue it: mfgflow-train resume={path}")
        raise InputError(f"There is no run or operator at {path}. Check the path.")
    content = storage.read_json(file, remedy)
    storage.require_version(file, content.get("format_version"), FORMAT_VERSION)
    if content.pop("sha256", None) != storage.digest(content):
        raise InputError(f"{file} is damaged or was edited. {remedy}")
    weights = (folder / _WEIGHTS).read_bytes() if (folder / _WEIGHTS).is_file() else b""
    if storage.digest(weights) != content.get("weights_sha256"):
        raise InputError(f"{folder / _WEIGHTS} is damaged or missing. {remedy}")
    try:
        saved, family = content["network"], content["family"]
        description = {key: family[key] for key in ("game", "terminal_cost", "domain")}
        with torch.random.fork_rng(devices=[]):  # loading leaves the caller's seed alone
            network = KINDS[saved["kind"]](Domain(**family["domain"]), **saved["arguments"])
        network.load_state_dict(safetensors.torch.load(weights))
    except (KeyError, TypeError, ValueError, RuntimeError, MfgflowError) as error:
        raise InputError(f"{file} is damaged ({type(error).__name__}). {remedy}") from None
    return Operator(network.to(choose_device(device)), description, game, terminal_cost)
