"""What a network's answer to a chunk of games leads to: its flow, its control, and its error."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from mfgflow.errors import warn
from mfgflow.model.problem import Function, Problem
from mfgflow.networks import Network
from mfgflow.resources import IN_CACHE
from mfgflow.results import policy
from mfgflow.solver import Accurate
from mfgflow.solver.equilibrium import trajectories
from mfgflow.solver.planner import solve_or_plan
from mfgflow.solver.response import Response, respond
from mfgflow.solver.time.paths import Paths, as_distribution

_MIXED_ACCURACY = 1e-4
"""Of the best reply to a mixed flow, which switches back and forth wherever players randomise."""
_MOST_LOOPS = 40
"""Of the closed loop. Each settles a further stretch of time, so a few are the rule."""
_COMPARED = 101
"""The times at which two flows are compared, or one is handed to the solver."""


def forward(network: Network, parameters: Tensor, t: Tensor) -> tuple[Tensor, Tensor | None]:
    """u or the master field, and mu if it is learned, each (games, times, d). t is (times,) or
    (1 or games, times)."""
    size, shared = max(1, IN_CACHE // network.footprint(t)), t.ndim == 1 or len(t) == 1
    u = parameters.new_empty(len(parameters), t.shape[-1], network.domain.d)
    mu = torch.empty_like(u) if network.target.learns_mu else None
    for start in range(0, len(parameters), size):
        block = slice(start, start + size)
        outputs = network(parameters[block], t.flatten() if shared else t[block])
        u[block], flow = network.target.split(outputs)
        if mu is not None and flow is not None:
            mu[block] = flow
    return u, mu


@dataclass
class Prediction:
    """Arrays are (rows, games, times), as the solver lays them out."""

    network: Network
    problem: Problem
    parameters: Tensor
    _flow: Function = field(init=False)

    def arrays(
        self, t: Tensor, learned: bool, score: bool, control: bool, rates: bool
    ) -> dict[str, Tensor | None]:
        """The fields of `Results`. With `learned`, mu is the network's own."""
        problem, accuracy = self.problem, self.network.flow_accuracy
        value = self.value()
        response: Response | None = None
        if self.network.trained_on.get("mixed") and learned:
            response = respond(problem, value, _MIXED_ACCURACY, given=self.mu) if score else None
        elif score or not learned:
            response = respond(problem, value, accuracy, score)
        u = value(t)
        mu = self.mu(t) if learned or response is None else as_distribution(response.flow.at(t))
        arrays = {"u": u, "mu": mu, **policy(problem, t, u, mu, control, rates)}
        if self.network.target.is_field:
            arrays["U"] = self.u(t)
        if response is not None:
            self._flow = self.mu if learned else response.flow.at
            arrays |= {name: getattr(response, name) for name in response._fields[1:]}
        return arrays

    def solve_doubtful(self, arrays: dict[str, Tensor | None], t: Tensor, tolerance: float) -> None:
        """Put the solver's answer in the place of each prediction whose estimate is too large."""
        estimate = arrays["error_estimate"]
        assert estimate is not None
        solved = arrays["solved"] = ~(estimate <= tolerance)
        if not solved.any():
            return
        games, grid = torch.nonzero(solved)[:, 0], self._grid()
        problem, solver = self.problem[games], Accurate(accuracy=min(1e-6, max(tolerance, 1e-9)))
        start = Paths(grid[None], self._flow(grid)[:, games].nan_to_num(1 / problem.eta.shape[1]))
        solution = solve_or_plan(solver, problem, start)
        control, rates = (arrays.get(name) is not None for name in ("control", "rates"))
        exact = trajectories(problem, solution, t, control, rates)
        exact["exploitability"] = solver.exploitability(problem, solution)
        accuracy = _MIXED_ACCURACY if solution.controls else solver.accuracy
        exact["error_estimate"] = respond(problem, solution.u.at, accuracy, given=solution.mu.at)[2]
        good = solved[games] = solution.converged
        for name, values in exact.items():
            if values is not None and (old := arrays.get(name)) is not None:
                axis = int(values.ndim > 1)
                kept = values.index_select(axis, torch.nonzero(good)[:, 0])
                arrays[name] = old.index_copy(axis, games[good], kept)
        if not good.all():
            warn(
                f"The solver did not converge on {int((~good).sum())} game(s) above the tolerance, "
                f"which keep their prediction. {solver.explain(solution.statuses)}"
            )

    def value(self) -> Function:
        """The u that the players follow."""
        return self.network.target.value(self)

    def u(self, t: Tensor) -> Tensor:
        return forward(self.network, self.parameters, t)[0].permute(2, 0, 1).contiguous()

    def mu(self, t: Tensor) -> Tensor:
        mu = forward(self.network, self.parameters, t)[1]
        assert mu is not None
        return mu.permute(2, 0, 1).contiguous()

    def field_along(self, flow: Function, t: Tensor) -> Tensor:
        """U(t, ., mu(t))"""
        mu = as_distribution(flow(t)).permute(1, 2, 0)
        games, times, d = mu.shape
        rows = torch.cat([mu, self.parameters[:, None, d:].expand(-1, times, -1)], 2).flatten(0, 1)
        values = forward(self.network, rows, t.expand(games, times).reshape(-1, 1))[0]
        return values.view(games, times, d).permute(2, 0, 1).contiguous()

    def closed_loop(self) -> Function:
        """u along the flow of players who read the master field at that same flow."""
        problem, accuracy, grid = self.problem, self.network.flow_accuracy, self._grid()
        flow = Paths.constant(problem.horizon, problem.eta)
        for _ in range(_MOST_LOOPS):
            value = partial(self.field_along, flow.at)
            old, flow = flow, respond(problem, value, accuracy, score=False).flow
            if (change := float((flow.at(grid) - old.at(grid)).detach().abs().max())) <= accuracy:
                break
        else:
            warn(f"The closed loop did not settle, and mu may be off by {change:.1g}.")
        return partial(self.field_along, flow.at)

    def _grid(self) -> Tensor:
        return self.network.domain.times(_COMPARED).to(self.problem.device)
