"""Minimising the pre-Hamiltonian in all states, games and times at once."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfgflow.derivatives import first_order_only
from mfgflow.errors import warn
from mfgflow.games.controls import actions_of
from mfgflow.games.dynamics import Dynamics
from mfgflow.model.minimiser.action_table import find_action_table
from mfgflow.model.minimiser.objective import Objective
from mfgflow.model.minimiser.roots import TOLERANCE, find_roots
from mfgflow.model.minimiser.structure import Structure, find_structure
from mfgflow.model.minimiser.wells import lowest_well

_MOST_SWEEPS = 50
"""The most sweeps over the coupled controls of a state. Each starts with a Newton step."""
_KEPT_GUESSES = 4
"""A solver asks in turn at its nodes and at a few other sets of times."""
_AT_ROOT = 1e-5
"""A control whose Newton step is longer rests on a kink or a jump of the cost, and stays there."""
_RIDGE = 1e-12


class Minimiser:
    """It keeps its last controls as first guesses, so that a few evaluations are enough."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._guesses: dict[Any, Any] = {}

    def __call__(self, game: Dynamics, u: Tensor, mu: Tensor) -> Tensor:
        """The best control (controls, games, times), differentiable in u, mu and the constants."""
        wants_gradient = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.no_grad():
            structure = self.structure = self.structure.to(u.device)
            control = _Search(Objective(game, u, mu), structure).run(self._guesses)
        given = (u, mu, game.q, *vars(game.game).values())
        if not (wants_gradient and any(isinstance(x, Tensor) and x.requires_grad for x in given)):
            return control
        # This is the implicit function theorem, as a Newton step of no length.
        tracked = Objective(game, u, mu, tracked=True)
        control = tracked.on_bounds(control) if structure.closed else control
        move = _Search(tracked, structure).newton_move(control)
        move = torch.where(move.abs() < _AT_ROOT * (1 + control.abs()), move, 0)
        reason = "the best control is found numerically. Define best_control"
        return first_order_only(control + (move - move.detach()), lambda: reason)


def minimise_once(game: Dynamics, u: Tensor, mu: Tensor) -> Tensor:
    """The best control where no model is at hand, so that the structure is found on the spot."""
    if actions_of(game.game):
        action_table = find_action_table(game, mu)
        return action_table.mean(action_table.best(game, u, mu))
    return Minimiser(find_structure(game, u, mu))(game, u, mu)


@dataclass
class _Search:
    objective: Objective
    structure: Structure

    def run(self, guesses: dict[Any, Any]) -> Tensor:
        objective, structure = self.objective, self.structure
        if not structure.convex:
            return lowest_well(objective, structure)
        key = objective.shape, objective.u.device
        control, curvature = guesses.pop(key, None) or (objective.middle(), None)
        if structure.coupled:
            control = self._by_sweeps(control)
        else:
            control, curvature = find_roots(objective.slope, control, *objective.inner, curvature)
        guesses[key] = control, curvature
        if len(guesses) > _KEPT_GUESSES:
            del guesses[next(iter(guesses))]
        return objective.on_bounds(control) if structure.closed else control

    def newton_move(self, control: Tensor) -> Tensor:
        """Newton's step for the controls inside the box, by each state's block of the Hessian."""
        objective, structure = self.objective, self.structure
        low, high = objective.inner
        free = (control > low) & (control < high)
        masks = structure.turns() if structure.coupled else [torch.ones_like(free[:, :1, :1])]
        slope, columns = objective.curvatures(control.clamp(low, high), [x & free for x in masks])
        if not structure.coupled:
            free = free & (columns[0] > 0)
            return torch.where(free, -slope / torch.where(free, columns[0], 1), 0)
        place, size = (structure.owner, structure.rank), len(masks)
        rows = slope.new_zeros(len(objective.u), size, *slope.shape[1:], size + 1)
        entries = torch.stack([*columns, slope], -1)
        rows = rows.index_put(place, torch.where(free[..., None], entries, 0)).movedim(1, -2)
        hessian = rows[..., :size].detach()
        diagonal = hessian.diagonal(dim1=-2, dim2=-1)
        hessian = hessian + torch.where(diagonal > 0, _RIDGE * diagonal, 1).diag_embed()
        move = torch.linalg.solve_ex(hessian, -rows[..., size:]).result[..., 0]
        return move.movedim(-1, 1)[place].nan_to_num(0, 0, 0)

    def _values(self, control: Tensor) -> Tensor:
        """For each control, the pre-Hamiltonian of its state."""
        return self.objective.values(control).nan_to_num(torch.inf)[self.structure.owner]

    def _by_sweeps(self, control: Tensor) -> Tensor:
        low, high = self.objective.inner
        for _ in range(_MOST_SWEEPS):
            move = self.newton_move(control)
            room = torch.where(move == 0, 1, (torch.where(move > 0, high, low) - control) / move)
            owner = self.structure.owner[:, None, None].expand_as(move)
            share = torch.ones_like(self.objective.u).scatter_reduce(0, owner, room, "amin")
            trial = (control + share[self.structure.owner] * move).clamp(low, high)
            here = self._values(control)
            better = self._values(trial) <= here + _RIDGE * (1 + here.abs())
            before = control = torch.where(better, trial, control)
            for turn in self.structure.turns():
                ends = torch.where(turn, low, control), torch.where(turn, high, control)
                control = find_roots(self.objective.slope, control, *ends)[0]
            if not ((control - before).abs() > 10 * TOLERANCE * (1 + control.abs())).any():
                return control
        warn("The best control was not found to full accuracy. Write the game's best_control.")
        return control
