"""Looking for a second equilibrium."""

import torch

from mfgflow.errors import InputError
from mfgflow.games.problem import Problem
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.paths import Paths, Pieces

_CROWDED_STARTS = 4
_DISTINCT = 1e-2
"""Two flows that differ by this much, a hundred times the search's accuracy, are not the same."""


def require_unique(problem: Problem) -> None:
    """Solve each game from eta and from crowds in single states; refuse if the flows differ."""
    games, d = problem.eta.shape
    device = problem.eta.device
    crowded = torch.linspace(0, d - 1, min(d, _CROWDED_STARTS)).long()
    crowds = torch.nn.functional.one_hot(crowded, d).to(problem.eta)
    starts = torch.cat([problem.eta, crowds.repeat_interleave(games, 0)])
    repeated = problem[torch.arange(len(starts), device=device) % games]
    solver = Accurate(tolerance=1e-5, accuracy=1e-4, max_iterations=150)
    t = torch.linspace(0, problem.game.T, 21)

    def flows(mu: Paths | Pieces, converged: torch.Tensor) -> torch.Tensor:
        return torch.where(converged[:, None], mu.at(t), torch.nan)

    solutions = (
        solver.solve(repeated[part], Paths.constant(problem.horizon, starts[part]))
        for part in solver.chunks(repeated)
    )
    mu = torch.cat([flows(s.mu, s.converged) for s in solutions], 1).unflatten(1, (-1, games))
    gaps = (mu.nan_to_num(-1).amax(1) - mu.nan_to_num(2).amin(1)).amax((0, 2))
    if several := int((gaps > _DISTINCT).sum()):
        raise InputError(
            f"{several} of {games} sampled games have several equilibria: from different starts, "
            f"mu differs by up to {gaps.max():.2g}. Their labels would contradict each other. "
            "Weaken the attraction between players, or set data.check_uniqueness=false to learn "
            "the equilibrium that the solver reaches from eta."
        )
