"""The best control of a game that gives only its rates and costs, and a box for the control.

Each control belongs to the state whose cost to go it changes. Most games are convex in each control
on its own, and all controls are then found at once, as roots of a slope that autograd gives. The
last control is the first guess of the next, so that a few evaluations are enough.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mfgflow.errors import InputError, require_count, warn
from mfgflow.games import binding, dynamics
from mfgflow.games.objective import Objective, Structure, structure_of
from mfgflow.games.roots import TOLERANCE, find_roots

if TYPE_CHECKING:
    from mfgflow.games.base import Game

_GRID = 33
"""The points that are tried of a control in which the cost is not convex."""
_WELLS = 2
"""The lowest of its local minima that are then refined, since the grid cannot rank close ones."""
_MOST_SWEEPS = 50
"""Over the controls of a state that are coupled. Each ends with a Newton step."""
_KEPT_GUESSES = 4
"""A solver asks in turn at its nodes and at a few other sets of times."""
_RIDGE = 1e-12


def require_box(game: "Game") -> None:
    bounds: Any = game.control_bounds
    if bounds is None:
        raise InputError(
            f"{type(game).__name__} must define best_control, or control_bounds = (low, high)."
        )
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not (is_pair and all(isinstance(x, int | float) for x in bounds) and bounds[0] < bounds[1]):
        raise InputError(f"control_bounds must be two numbers (low, high), not {bounds!r}.")
    require_count("controls", getattr(game, "controls", 1))


def best_control(game: "Game", u: Tensor, mu: Tensor) -> Tensor:
    """(controls, games, times), differentiable in u, mu and the constants."""
    wants_gradient = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.no_grad():
        search = _Search(Objective(game, u, mu), structure_of(binding.unbound(game), u.device))
        control = search.run(vars(game).get(dynamics.GUESSES, {}))
    given = (u, mu, *vars(game).values())
    if wants_gradient and any(isinstance(x, Tensor) and x.requires_grad for x in given):
        # The implicit function theorem, as a Newton step of no length.
        tracked = Objective(game, u, mu, tracked=True)
        control = tracked.on_bounds(control) if search.structure.closed else control
        move = _Search(tracked, search.structure).newton_move(control)
        control = control + (move - move.detach())
    return control


@dataclass
class _Search:
    objective: Objective
    structure: Structure

    def run(self, guesses: dict[Any, Any]) -> Tensor:
        objective, structure = self.objective, self.structure
        if not structure.convex:
            return self._among_wells()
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
        """Of the controls that lie inside the box, with each state's own block of the Hessian."""
        objective, structure = self.objective, self.structure
        low, high = objective.inner
        free = (control > low) & (control < high)
        masks = self._turns() if structure.coupled else [torch.ones_like(free[:, :1, :1])]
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

    def _turns(self) -> list[Tensor]:
        """Masks (controls, 1, 1), each with at most one control of any state."""
        rank = self.structure.rank[:, None, None]
        return [rank == turn for turn in range(self.structure.most)]

    def _values(self, control: Tensor) -> Tensor:
        """For each control, the cost to go of its state."""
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
            for turn in self._turns():
                ends = torch.where(turn, low, control), torch.where(turn, high, control)
                control = find_roots(self.objective.slope, control, *ends)[0]
            if not ((control - before).abs() > 10 * TOLERANCE * (1 + control.abs())).any():
                return control
        warn("The best control was not found to full accuracy. Write the game's best_control.")
        return control

    def _among_wells(self) -> Tensor:
        objective = self.objective
        (low, high), control = objective.bounds, objective.middle()
        spacing = (high - low) / (_GRID - 1)
        for turn in self._turns():
            points = (torch.where(turn, low + i * spacing, control) for i in range(_GRID))
            values = torch.stack([self._values(point) for point in points])
            wall = torch.full_like(values[:1], torch.inf)
            around = torch.cat([wall, values, wall])
            wells = values.masked_fill((values > around[2:]) | (values > around[:-2]), torch.inf)
            places = wells.topk(_WELLS, 0, largest=False).indices
            candidates = [torch.where(turn, low + i * spacing, control) for i in places]
            for start in candidates[:_WELLS]:
                ends = [(start + side * spacing * turn).clamp(*objective.inner) for side in (-1, 1)]
                found = find_roots(objective.slope, start.clamp(*objective.inner), *ends)[0]
                candidates.insert(-_WELLS, objective.on_bounds(found))
            best = torch.stack([self._values(x) for x in candidates]).argmin(0, keepdim=True)
            control = torch.where(turn, torch.stack(candidates).gather(0, best)[0], control)
        return control
