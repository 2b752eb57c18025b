"""What the gradient of a solve or a prediction takes from a game, and where that is checked."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from mfgflow.derivatives import with_check
from mfgflow.errors import InputError
from mfgflow.model.captured import captured_tensors
from mfgflow.model.differences import Cost
from mfgflow.model.model import Model
from mfgflow.model.probes import Points
from mfgflow.model.problem import Function, Problem
from mfgflow.results import Results, policy
from mfgflow.solver.equations import equations_of
from mfgflow.solver.time.mesh import Mesh
from mfgflow.solver.time.paths import Paths

_SAMPLED = (-0.71, 0.07, 0.83)
"""The points of each element, on a scale from -1 to 1, at which a game is checked."""
Kind = TypeVar("Kind", bound=Results)

_ARRAYS = "u", "mu", "control", "rates", "q", "social_cost", "ergodic_cost"


@torch.no_grad()
def points_along(u: Function, mu: Paths) -> Points:
    """A few in each element of the flow's mesh, and the last one at T."""
    inner = Mesh(mu.edges).times_at(mu.edges.new_tensor(_SAMPLED))
    t = torch.cat([inner, mu.edges[:, -1:]], 1)
    return Points(u(t), mu.at(t).clamp_min(0), t)


@Cost
def value_slope(problem: Problem, points: Points) -> Tensor:
    return equations_of(problem, points.t).value_slope(points.u, points.mu)


def flow_slope(problem: Problem, points: Points) -> Tensor:
    return equations_of(problem, points.t).flow_slope(points.u, points.mu)


@Cost
def terminal_value(problem: Problem, points: Points) -> Tensor:
    return problem.terminal(points.mu[..., -1:])


def running_cost(problem: Problem, points: Points) -> Tensor:
    """The social cost is made of it."""
    game = problem.at(points.t)
    return game.cost(game.best_control(points.u, points.mu), points.mu)


@Cost
def pre_hamiltonian(problem: Problem, points: Points) -> Tensor:
    """The time of a switch follows from it, even where the game has a faster form of its value."""
    game, (u, mu, _) = problem.at(points.t), points
    return game.pre_hamiltonian(game.best_control(u, mu), u, mu)


def policy_array(name: str, problem: Problem, points: Points) -> Tensor:
    """The `control`, the `rates` or `q`."""
    u, mu, t = points
    values = policy(problem, t, u, mu, name == "control", name == "rates")[name]
    assert values is not None
    return values


def refusing_captured(
    results: Kind, model: Model, subject: str, names: Sequence[str] = _ARRAYS
) -> Kind:
    """The same results, whose arrays refuse a gradient in the tensors that the game captures."""

    def refuse(gradient: Tensor) -> None:
        raise InputError(
            f"{subject} has no gradient in a tensor that {model.name} or its terminal cost reads, "
            "such as a Parameter. Use mfgflow.solve, or freeze it with requires_grad_(False)."
        )

    if captured := captured_tensors(model):
        for name in names:
            if (values := getattr(results, name)) is not None:
                setattr(results, name, with_check(values, captured, refuse))
    return results
