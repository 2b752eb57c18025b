"""What the solver finds out about a game by trying it, so that the game need not declare it."""

from dataclasses import dataclass

import torch

from mfgflow.games import binding, dynamics
from mfgflow.games.probes import probe_times, probes
from mfgflow.games.problem import Problem

_NUDGE = 1e-7
"""A change of u and mu that is too small to cross a switch at any probe, but for bad luck."""
_NONLINEAR = 1e-11
"""Above the rounding error of a drift that is linear in mu, relative to its size."""


@dataclass(frozen=True)
class Traits:
    interacts: bool
    """Whether the rates depend on mu, without which no error in mu can grow."""
    bang_bang: bool
    """Whether the best control is constant between its switches, and has some."""
    switched_rate: float = 0.0
    """For such a control, the largest exit rate that a switch can turn on."""


@torch.no_grad()
def traits_of(problem: Problem) -> Traits:
    """Those of the game with each varied constant at its largest size in the batch."""
    largest = {name: x[x.abs().argmax()].item() for name, x in problem.constants.items()}
    template = problem.template
    fixed = {name: getattr(template, name) for name in dynamics.constant_names(template)}
    key, known = tuple((fixed | largest).items()), dynamics.memory(template)
    if known.get("traits", (None,))[0] != key:
        with torch.device("cpu"):
            known["traits"] = key, _try(template, largest)
    return known["traits"][1]


def _try(template: "dynamics.Game", constants: dict[str, float]) -> Traits:
    u, mu = probes(template)
    values = {name: torch.full_like(u[0, :, 0], value) for name, value in constants.items()}
    t, other = probe_times(template, u), mu.roll(1, 2)
    game = binding.at(dynamics.with_constants(template, values), t)
    first, second, between = (game.drift(u, flow) for flow in (mu, other, (mu + other) / 2))
    bent = (first + second - 2 * between).abs().max() > _NONLINEAR * first.abs().max()
    if game.continuous_control:
        return Traits(bool(bent), False)
    control = game.best_control(u, mu)
    nudged = binding.at(game, t * (1 - _NUDGE)).best_control(
        u * (1 + _NUDGE), mu.lerp(other, _NUDGE)
    )
    switches = (control.amax((1, 2)) > control.amin((1, 2))).any()
    if not (switches and torch.equal(control, nudged)):
        return Traits(bool(bent), False)
    return Traits(bool(bent), True, float(game.exit_rates(u, mu).nan_to_num(0, 0).max()))
