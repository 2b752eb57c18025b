"""How the times at which a control switches move with the game, for the gradient of the flow.

At a switch the controls before and after it cost the same. That equation is smooth in u, mu and
the constants, and the implicit function theorem gives the derivative of its root.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfgflow.derivatives import at_least
from mfgflow.model.breaks import declared_breaks
from mfgflow.model.problem import Function, Problem
from mfgflow.model.snapshot import Snapshot
from mfgflow.solver.time.paths import Paths

_REACH, _LEAST_REACH = 1e-4, 1e-6
"""The control is tried the first share of T to either side of an edge. Next to a short element it
is tried a tenth of that away, but no nearer than the second share, where rounding would decide."""


class Switches:
    """The edges of a flow's mesh at which the best control for `value` jumps."""

    @torch.no_grad()
    def __init__(self, problem: Problem, value: Function, flow: Paths) -> None:
        self.problem, self.value, self.edges = problem, value, flow.edges
        # Looking too far would pass over a short interval. But a short element may also be one
        # whose edges are only near a switch, and then the full reach is needed.
        full, lengths = _REACH * problem.horizon, self.edges.diff()
        lengths = pad(lengths.masked_fill(lengths == 0, torch.inf), (1, 1), value=torch.inf)
        short = torch.minimum(lengths[:, :-1], lengths[:, 1:]) / 10
        short = short.clamp(_LEAST_REACH * problem.horizon, full)
        reach = torch.where(self._jump(flow, short)[0], short, full)
        jumped, self.before, self.after = self._jump(flow, reach)
        slope = self._slope(flow, full)
        found = jumped & (slope > 0) & (self.edges > 0) & (self.edges < problem.horizon)
        found &= ~problem.is_break(self.edges)
        self.sensitivity = torch.where(found, -1 / slope, 0)
        self.most = int(found.sum(1).max())
        """The largest number of them in one game."""

    def moving_edges(self, flow: Paths) -> Tensor:
        """The same edges (games, elements + 1), with a gradient at the switches."""
        advantage = self.advantage(*self._state(flow, 0))
        return self.edges + self.sensitivity * (advantage - advantage.detach())

    def _jump(self, flow: Paths, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Whether the control jumps within the reach of each edge, and the controls beside it."""
        states = (self._state(flow, step * reach) for step in (-8, -1, 1, 8))
        far_before, before, after, far_after = (game.best_control(u, mu) for game, u, mu in states)
        # A continuous control would change eight times as much over the wider interval.
        wide = (far_after - far_before).abs().amax(0)
        return (after - before).abs().amax(0) > wide / 2 + 1e-9, before, after

    def _slope(self, flow: Paths, most: float) -> Tensor:
        """That of the advantage in time. The difference is one-sided, since mu has a kink at the
        switch, and of second order, since the advantage bends within a short interval. It reaches
        back by `most`, but not to 0 or to a break."""
        last_break = (self.edges * self.problem.is_break(self.edges)).cummax(1).values
        step = ((self.edges - last_break) / 2).clamp_max(most)
        here, near, far = (self.advantage(*self._state(flow, -k * step)) for k in (0, 0.5, 1))
        return (3 * here - 4 * near + far) / step

    def _state(self, flow: Paths, offset: Tensor | float) -> tuple[Snapshot, Tensor, Tensor]:
        t = (self.edges + offset).clamp(0, self.problem.horizon)
        return self.problem.at(t), self.value(t), at_least(flow.at(t), 0)

    def advantage(self, game: Snapshot, u: Tensor, mu: Tensor) -> Tensor:
        """What the control after each edge saves over the one before it."""
        game = game.deviating(u, mu)
        return (
            game.pre_hamiltonian(self.before, u, mu) - game.pre_hamiltonian(self.after, u, mu)
        ).sum(0)


def break_moves(problem: Problem, edges: Tensor) -> Tensor | float:
    """Zeros (games, elements + 1) with the gradient of the edges that lie on declared breaks."""
    if not problem.timed:
        return 0.0
    breaks = declared_breaks(problem.model.game, edges.device) - problem.start
    if not breaks.requires_grad:
        return 0.0
    games = max(len(edges), len(breaks))
    edges, breaks = (x.expand(games, -1).contiguous() for x in (edges, breaks))
    edge = torch.searchsorted(edges, breaks).clamp_max(edges.shape[1] - 1)
    is_on = (edges.gather(1, edge) == breaks) & (breaks > 0) & (breaks < problem.horizon)
    moves, count = (
        torch.zeros_like(edges).scatter_add(1, edge, is_on * x)
        for x in (breaks - breaks.detach(), torch.ones_like(breaks))
    )
    return moves / count.clamp_min(1)
