"""The refusal of a prediction's gradient, where that goes through the game and would be wrong."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from mfgflow.derivatives import is_tracked, outside_transforms, with_check
from mfgflow.errors import InputError
from mfgflow.games.controls import is_continuous
from mfgflow.model.differences import Inputs, Quantity, hidden_slope
from mfgflow.model.family import Family
from mfgflow.model.probes import Points
from mfgflow.networks import Network
from mfgflow.prediction import Prediction
from mfgflow.results import Results
from mfgflow.solver import gradient_checks as checks
from mfgflow.solver.empty_states import slopes_in_mu
from mfgflow.solver.response import respond, responses_at_once
from mfgflow.solver.time.roughness import unfollowed_breaks, unfollowed_jumps
from mfgflow.solver.time.switches import Switches, break_moves

_POLICY = "control", "rates", "q"


class GradientGuard:
    """That of one call of an operator. `constants` are as the user gave them, and `learned` says
    whether mu is the network's own."""

    def __init__(
        self,
        network: Network,
        family: Family,
        parameters: Tensor,
        constants: Mapping[str, Any],
        learned: bool,
    ) -> None:
        self.network, self.family, self.parameters = network, family, parameters
        self.moving = [name for name, x in constants.items() if is_tracked(x)]
        is_field = network.target.is_field
        self.has_flow = is_field or not learned
        """Whether a forward equation of the game is solved."""
        self.through_game = [
            *["u"] * (network.uses_game or is_field),
            *["mu"] * (network.uses_game or not learned),
            *_POLICY,
        ]
        if network.uses_game and torch._C._are_functorch_transforms_active():
            outside_transforms(self._warm_up, parameters.detach()[:1])

    def _warm_up(self, parameters: Tensor) -> str:
        """A graph network builds sparse matrices in its first call, which `torch.func` forbids."""
        self.network(parameters, parameters.new_zeros(1))
        return ""

    def results(self, results: Results) -> Results:
        """The same results, with a check on the way of each gradient through the game."""
        for name in self.through_game:
            if (values := getattr(results, name)) is not None:
                setattr(results, name, self._checked(name, values, results.t))
        model = self.family.model
        return checks.refusing_captured(results, model, "A prediction", self.through_game)

    @contextmanager
    def explaining(self, t: Tensor, control: bool = False) -> Iterator[None]:
        """NumPy does not take a tracked tensor, so such a game fails before any backward pass."""
        try:
            yield
        except RuntimeError:
            if is_tracked(self.parameters) or is_tracked(t):
                self._check("control" if control else "rates", is_tracked(t), "prediction")(t)
            raise

    def _checked(self, name: str, values: Tensor, t: Tensor) -> Tensor:
        if is_tracked(t) and name in _POLICY:
            values = with_check(values, [t], self._check(name, True))
        if is_tracked(self.parameters):
            values = with_check(values, [self.parameters], self._check(name, False))
        return values

    def _check(self, name: str, in_time: bool, subject: str = "") -> Callable[[Tensor], None]:
        why_not, parameters = partial(self._why_not, name, in_time), _unwrapped(self.parameters)
        verdict = cache(lambda: outside_transforms(why_not, parameters))

        def check(gradient: Tensor) -> None:
            if reason := verdict():
                what = subject or f"predicted {name}"
                raise InputError(f"The {what} has no gradient, since {reason}.")

        return check

    def _why_not(self, name: str, in_time: bool, parameters: Tensor) -> str:
        if self.family.model.is_built_in:
            problem = self.family.problem(parameters)
            return unfollowed_breaks(problem, self.moving) if self.has_flow else ""
        parts = parameters.split(responses_at_once(self.family.problem(parameters)))
        return next(filter(None, (self._in_chunk(name, in_time, x) for x in parts)), "")

    def _in_chunk(self, name: str, in_time: bool, parameters: Tensor) -> str:
        problem = self.family.problem(parameters)
        value = Prediction(self.network, problem, parameters).value()
        flow = respond(problem, value, self.network.flow_accuracy, score=False).flow
        quantities: list[Quantity] = [partial(checks.policy_array, name)] * (name in _POLICY)
        if self.network.uses_game:
            quantities += [checks.value_slope, checks.running_cost, checks.terminal_value]
            quantities += [partial(checks.policy_array, "rates")]
        if solves_flow := self.has_flow and not (self.network.uses_game and name == "u"):
            if reason := unfollowed_jumps(problem, value, flow, self.moving):
                return reason
            quantities += [checks.flow_slope]
            if not is_continuous(problem.model.game) and Switches(problem, value, flow).most:
                quantities, in_time = [*quantities, checks.pre_hamiltonian], True
            with torch.enable_grad():
                tracked = self.family.problem(parameters.clone().requires_grad_(bool(self.moving)))
                in_time |= isinstance(break_moves(tracked, flow.edges), Tensor)
        u, mu, t = points = checks.points_along(value, flow)
        inputs = Inputs(t=in_time, kappa=self.network.uses_game, constants=self.moving)
        if reason := hidden_slope(problem, points, quantities, inputs):
            return reason
        if solves_flow and (mu == 0).any():
            slopes = slopes_in_mu(lambda x: checks.flow_slope(problem, Points(u, x, t)), mu)
            if not slopes.isfinite().all():
                return "a rate has an infinite slope in an empty state. Use mfgflow.solve"
        return ""


def _unwrapped(values: Tensor) -> Tensor:
    """The values alone. Under nested transforms of `torch.func`, a check can run where the inner
    one's wrapper is not valid."""
    found: list[Tensor] = []

    def keep(plain: Tensor) -> str:
        found.append(plain)
        return ""

    outside_transforms(keep, values.detach())
    return found[0]
