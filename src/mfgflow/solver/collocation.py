"""The backward and forward solves of the accurate solver, on a given mesh.

Each equation y' = F(y) is discretised by discontinuous Galerkin elements in time, and solved at
all times at once by the relaxation y' + s y = F(y_old) + s y_old. With a shift s of the size of
the jump rates this is uniformisation: it takes the stiff linear part implicitly, needs nothing
from the game but F, and so costs O(jumps) at each node.
"""

import torch
from torch import Tensor

from mfgflow.games.problem import Problem
from mfgflow.solver.legendre import NODES, Direction, element
from mfgflow.solver.paths import Paths

_MAX_RELAXATIONS = 256
_NOISE = 3e-11  # rounding errors of the diagonalised solve


class LinearSolve:
    """Solves y' + shift y = g in one direction; `lengths` and `shift` are (games, elements)."""

    def __init__(self, direction: Direction, lengths: Tensor, shift: Tensor) -> None:
        self.direction = direction
        inverse = 1 / (direction.eigenvalues + (lengths * shift)[..., None])
        self.gain = inverse * lengths[..., None]
        self.homogeneous = self._scale_modes(direction.inflow[None], inverse)
        self.decay = self.homogeneous @ direction.at_outflow

    def __call__(self, g: Tensor, start: Tensor) -> Tensor:
        """y at the nodes from g at the nodes, (d, games, nodes), and y's start (d, games, 1)."""
        local = self._scale_modes(g.unflatten(-1, (-1, NODES)), self.gain)
        outflow, decay = local @ self.direction.at_outflow, self.decay
        if self.direction.backward:
            inflow = _scan(decay.flip(-1), outflow.flip(-1), start).flip(-1)
        else:
            inflow = _scan(decay, outflow, start)
        return local.addcmul_(inflow[..., None], self.homogeneous).flatten(-2)

    def _scale_modes(self, values: Tensor, factors: Tensor) -> Tensor:
        modes = torch.view_as_complex((values @ self.direction.to_modes).unflatten(-1, (-1, 2)))
        return torch.view_as_real(modes * factors).flatten(-2) @ self.direction.from_modes


def _scan(decay: Tensor, source: Tensor, start: Tensor) -> Tensor:
    """y[0] = start and y[e + 1] = decay[e] y[e] + source[e], in logarithmic depth."""
    y = torch.cat([start, source[..., :-1]], -1)
    decay, step = decay[..., :-1], 1
    while step < y.shape[-1]:
        earlier = y[..., :-step]
        y[..., step:] += decay * (earlier.clone() if decay.requires_grad else earlier)
        decay = decay[..., step:] * decay[..., : max(0, decay.shape[-1] - step)]
        step *= 2
    return y


class Collocation:
    """Values live at the Gauss nodes of each element, as (d, games, elements * NODES)."""

    def __init__(self, problem: Problem, edges: Tensor) -> None:
        self.problem, self.edges = problem, edges
        self.element = element(edges.device)
        self.lengths = edges.diff()
        share = (self.element.nodes + 1) / 2
        self.t = (edges[:, :-1, None] + self.lengths[..., None] * share).flatten(1)
        self._shift = edges.new_zeros(0)
        self._solves: dict[bool, LinearSolve] = {}

    def backward(self, mu: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The value of the best reply to mu, and an estimate (games,) of what is left unsolved."""
        return self._relax(True, guess, mu.clamp_min(0), self.terminal(mu), tolerance)

    def forward(self, u: Tensor, guess: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The flow under the best control for u, and an estimate of what is left unsolved."""
        return self._relax(False, guess, u, self.problem.initial, tolerance)

    def terminal(self, mu: Tensor) -> Tensor:
        final = mu[..., -NODES:] @ self.element.forward.at_outflow
        return self.problem.terminal(final[..., None].clamp_min(0))

    def integrate(self, values: Tensor) -> Tensor:
        """The integral over [0, T] of (games, nodes)."""
        return (values.unflatten(-1, (-1, NODES)) @ self.element.weights * self.lengths).sum(-1)

    def paths(self, y: Tensor, start: Tensor, backward: bool) -> tuple[Paths, Tensor]:
        """Continuous paths through y, and the jumps (d, games, elements) that were closed."""
        direction = self.element.backward if backward else self.element.forward
        paths = Paths.through(self.edges, y)
        y = y.unflatten(-1, (-1, NODES))
        outflow = y @ direction.at_outflow
        inflow = [outflow[..., 1:], start] if backward else [start, outflow[..., :-1]]
        jumps = torch.cat(inflow, -1) - y @ direction.at_inflow
        paths.values.addcmul_(jumps[..., None], direction.correction)
        return paths, jumps

    def _relax(
        self, backward: bool, y: Tensor, other: Tensor, start: Tensor, tolerance: Tensor
    ) -> tuple[Tensor, Tensor]:
        def pair(y: Tensor) -> tuple[Tensor, Tensor]:
            return (y, other) if backward else (other, y.clamp_min(0))

        if not self._solves:
            self._choose_shift(*(v[..., NODES // 2 :: NODES] for v in pair(y)))
        previous = earlier = torch.full_like(tolerance, torch.inf)
        stuck = torch.zeros_like(tolerance, dtype=torch.bool)
        for count in range(1, _MAX_RELAXATIONS + 1):
            new = self._step(backward, y, pair(y), start)
            change = distance(new, y)
            if (change > torch.maximum(2 * previous, tolerance)).any():
                self._choose_shift(*pair(y))  # the rates have outgrown the shift
                new = self._step(backward, y, pair(y), start)
                change = distance(new, y)
            y = new
            if count >= 8 and count.bit_count() == 1:
                self._choose_shift(*pair(y))
                stuck, earlier = change > 0.9 * earlier, change
            # What remains of a geometric series: a slow relaxation is far from done.
            ratio = (change / previous).nan_to_num(0).clamp_max(0.99)
            left = change * (ratio / (1 - ratio)).clamp_min(0.1)
            left = change if count == 1 else torch.where(stuck | (change < _NOISE), change, left)
            if not ((left > tolerance.clamp_min(_NOISE)) & ~stuck).any():
                break
            previous = change
        return y, left

    def _step(
        self, backward: bool, y: Tensor, pair: tuple[Tensor, Tensor], start: Tensor
    ) -> Tensor:
        game, solve = self.problem.game, self._solves[backward]
        if not backward:
            new = solve(torch.addcmul(game.drift(*pair), y, self._shift), start)
            return new / new.sum(0)  # or rounding errors in the mass would add up over time
        # The Hamiltonian ignores the mean of u, which is therefore a plain integral.
        slope, level = game.hamiltonian(*pair), start.mean(0, keepdim=True)
        new = solve((y - y.mean(0)).mul_(self._shift).add_(slope), start - level)
        return new.add_(self._integrate_to_end(slope.mean(0)) + level - new.mean(0))

    def _integrate_to_end(self, values: Tensor) -> Tensor:
        """The integral from each node to T, of (games, nodes)."""
        scaled = values.unflatten(-1, (-1, NODES)) * self.lengths[..., None]
        whole = scaled @ self.element.weights
        later = whole.sum(-1, keepdim=True) - whole.cumsum(-1)
        return (scaled @ self.element.to_end + later[..., None]).flatten(1)

    def _choose_shift(self, u: Tensor, mu: Tensor) -> None:
        shift = decay_rate(self.problem, u, mu).unflatten(-1, (self.lengths.shape[1], -1)).amax(-1)
        self._shift = shift.repeat_interleave(NODES, -1)
        for direction in (self.element.forward, self.element.backward):
            self._solves[direction.backward] = LinearSolve(direction, self.lengths, shift)


@torch.no_grad()
def decay_rate(problem: Problem, u: Tensor, mu: Tensor) -> Tensor:
    """How fast disturbances die out, (games, times).

    The mean of the generator's non-zero eigenvalues, but no less than the largest exit rate,
    which keeps the relaxation stable.
    """
    exits = problem.game.exit_rates(u, mu)
    return torch.maximum(exits.sum(0) / (len(exits) - 1), exits.amax(0))


@torch.no_grad()
def distance(first: Tensor, second: Tensor) -> Tensor:
    """The largest difference within each game: (games,) from two (d, games, nodes)."""
    return (first - second).abs_().amax(0).amax(1)
