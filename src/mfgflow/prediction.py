"""What a network's answer to a chunk of games leads to: its flow, its control, and its error."""

from dataclasses import dataclass, field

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
from mfgflow.solver.quick import Answers, respond_quickly
from mfgflow.solver.response import Response, respond
from mfgflow.solver.time.paths import Paths, Pieces, as_distribution, selected

_MIXED_ACCURACY = 1e-4
"""Of the best response to a mixed flow, which switches back and forth wherever players
randomise."""
_MOST_LOOPS = 40
"""Of the closed loop. Each settles a further stretch of time, so a few are the rule."""
_COMPARED = 101
"""The times at which two flows are compared."""


def forward(network: Network, parameters: Tensor, t: Tensor) -> tuple[Tensor, Tensor | None]:
    """u or the master field, and mu if it is learned, each (games, times, d). t is (times,) or
    (1 or games, times)."""
    return _in_blocks(network, parameters, t, by_state=False)


def _in_blocks(
    network: Network, parameters: Tensor, t: Tensor, by_state: bool = True, guesses: bool = False
) -> tuple[Tensor, Tensor | None]:
    """The same, laid out as (d, games, times) if `by_state`. With `guesses`, a mu that is not
    learned may be a guess."""
    size, shared = max(1, IN_CACHE // network.footprint(t)), t.ndim == 1 or len(t) == 1
    shape = len(parameters), t.shape[-1], network.domain.d
    axes = (2, 0, 1) if by_state else (0, 1, 2)
    u = parameters.new_empty([shape[axis] for axis in axes])
    mu = torch.empty_like(u) if network.target.learns_mu else None
    for start in range(0, len(parameters), size):
        block = slice(start, start + size)
        own = parameters[block], t.flatten() if shared else t[block]
        value, flow = network.with_flow(*own) if guesses else network.target.split(network(*own))
        place = (slice(None), block) if by_state else block
        u[place] = value.permute(axes)
        if flow is not None:
            mu = torch.empty_like(u) if mu is None else mu
            mu[place] = flow.permute(axes)
    return u, mu


@dataclass
class Prediction:
    """Arrays are (rows, games, times), as the solver lays them out."""

    network: Network
    problem: Problem
    parameters: Tensor
    _played: Paths | Pieces | None = field(default=None, init=False)
    """The flow along which the players read a master field."""

    def arrays(
        self, t: Tensor, learned: bool, score: bool, control: bool, rates: bool
    ) -> dict[str, Tensor | None]:
        """The fields of `Results`. With `learned`, mu is the network's own."""
        problem, value = self.problem, self.value()
        answers = _AlsoAt(t, self._answers)
        response: Response[Paths] | Response[Pieces] | None = None
        if self.network.trained_on.get("mixed") and learned:
            response = respond(problem, value, _MIXED_ACCURACY, given=self.mu) if score else None
        elif score or not learned:
            response = self._respond(answers, score)
        u, mu = answers.kept or self._answers(slice(None), t[None])
        if response is not None and not learned:
            mu = response.flow.at(t)  # The passes keep its sum, so most flows are distributions.
            mu = mu if mu.amin() >= 0 else as_distribution(mu)
        assert mu is not None
        arrays = {"u": u, "mu": mu, **policy(problem, t, u, mu, control, rates)}
        if self.network.target.is_field:
            arrays["U"] = self.u(t)
        if response is not None:
            arrays["exploitability"] = response.exploitability
            arrays["error_estimate"] = response.error_estimate
        return arrays

    def solve_doubtful(self, arrays: dict[str, Tensor | None], t: Tensor, tolerance: float) -> None:
        """Put the solver's answer in the place of each prediction whose estimate is too large.
        It does not start from that prediction, which could lead it to another equilibrium."""
        estimate = arrays["error_estimate"]
        assert estimate is not None
        solved = arrays["solved"] = ~(estimate <= tolerance)
        if not solved.any():
            return
        games = torch.nonzero(solved)[:, 0]
        problem, solver = self.problem[games], Accurate(accuracy=min(1e-6, max(tolerance, 1e-9)))
        solution = solve_or_plan(solver, problem)
        control, rates = (arrays.get(name) is not None for name in ("control", "rates"))
        exact = trajectories(problem, solution, t, control, rates)
        exact["exploitability"] = solver.exploitability(problem, solution)
        accuracy = _MIXED_ACCURACY if solution.controls else solver.accuracy
        response = respond(problem, solution.u.at, accuracy, given=solution.mu.at)
        exact["error_estimate"] = response.error_estimate
        good = solved[games] = solution.converged
        for name, values in exact.items():
            if values is not None and (old := arrays.get(name)) is not None:
                axis = int(values.ndim > 1)
                kept = values.index_select(axis, torch.nonzero(good)[:, 0])
                arrays[name] = old.index_copy(axis, games[good], kept)
        if not good.all():
            warn(
                f"The solver did not converge on {int((~good).sum())} game(s) above the tolerance, "
                "which keep their prediction. Solve them on their own, to see why and to change "
                "the solver's settings."
            )

    def value(self) -> Function:
        """The u that the players follow."""
        return self.network.target.value(self)

    def u(self, t: Tensor) -> Tensor:
        return _in_blocks(self.network, self.parameters, t)[0]

    def mu(self, t: Tensor) -> Tensor:
        mu = _in_blocks(self.network, self.parameters, t)[1]
        assert mu is not None
        return mu

    def closed_loop(self) -> Function:
        """u along the flow of players who read the master field at that same flow."""
        accuracy, grid = self.network.flow_accuracy, self._grid()
        flow: Paths | Pieces = Paths.constant(self.problem.horizon, self.problem.eta)
        self._played = flow
        for _ in range(_MOST_LOOPS):
            old, flow = flow, self._respond(self._answers, score=False, exact=True).flow
            self._played = flow
            if (change := float((flow.at(grid) - old.at(grid)).detach().abs().max())) <= accuracy:
                break
        else:
            warn(f"The closed loop did not settle, and mu may be off by {change:.1g}.")
        return self._followed

    def _respond(
        self, answers: Answers, score: bool, exact: bool = False
    ) -> Response[Paths] | Response[Pieces]:
        """The quick way has no gradient, so a prediction that needs one takes adaptive meshes."""
        problem, accuracy = self.problem, self.network.flow_accuracy
        if torch.is_grad_enabled():
            return respond(problem, self._followed, accuracy, score)
        return respond_quickly(problem, answers, accuracy, score, exact)

    def _followed(self, t: Tensor) -> Tensor:
        return self._answers(slice(None), t)[0]

    def _answers(self, games: Tensor | slice, t: Tensor) -> tuple[Tensor, Tensor | None]:
        """The u that the players of these games follow, and the mu that comes with it, if any."""
        parameters = self.parameters[games]
        if (flow := self._played) is None:
            return _in_blocks(self.network, parameters, t, guesses=not torch.is_grad_enabled())
        mu = as_distribution((flow if isinstance(games, slice) else selected(flow, games)).at(t))
        (d, count, times), rest = mu.shape, parameters[:, None, len(mu) :]
        rows = torch.cat([mu.permute(1, 2, 0), rest.expand(-1, times, -1)], 2).flatten(0, 1)
        u = _in_blocks(self.network, rows, t.expand(count, times).reshape(-1, 1))[0]
        return u.view(d, count, times), mu

    def _grid(self) -> Tensor:
        return self.network.domain.times(_COMPARED).to(self.problem.device)


@dataclass
class _AlsoAt:
    """Answers whose first call also asks at the times t (times,) of the results, and keeps those.
    That saves a call of the network, which can cost as much for a few times as for many."""

    t: Tensor
    answers: Answers
    kept: tuple[Tensor, Tensor | None] | None = None

    def __call__(self, games: Tensor | slice, t: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.kept or len(t) > 1 or not isinstance(games, slice):
            return self.answers(games, t)
        u, mu = self.answers(games, torch.cat([t, self.t[None]], 1))
        own, others = slice(t.shape[1]), slice(t.shape[1], None)
        self.kept = u[..., others], None if mu is None else mu[..., others]
        return u[..., own], None if mu is None else mu[..., own]
