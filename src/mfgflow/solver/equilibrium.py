"""`mfgflow.solve`: from a user's games to their equilibria."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from mfgflow.errors import ConvergenceError, InputError, abridge
from mfgflow.games import Family, Game, TerminalCost
from mfgflow.games.checker import warn_of_faults
from mfgflow.games.domain import Numbers, Times
from mfgflow.resources import choose_device
from mfgflow.results import Collector, Results, chunk_limit, policy
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.paths import as_distribution
from mfgflow.solver.picard import Solver
from mfgflow.solver.status import Status, watched


@torch.no_grad()
def solve(
    game: Game,
    terminal_cost: TerminalCost,
    eta: Numbers,
    kappa: Numbers | None = None,
    *,
    constants: Mapping[str, Numbers] | None = None,
    times: Times = 101,
    solver: Solver | None = None,
    exploitability: bool = True,
    control: bool = False,
    rates: bool = False,
    strict: bool = True,
    names: Sequence[str] = (),
    device: str | torch.device = "auto",
    progress: bool = False,
    check_game: bool = True,
) -> Results:
    """The equilibria of one game or a batch, as tensors on the CPU.

    Args:
        game: The game, whose constants hold wherever `constants` gives no others.
        terminal_cost: The form of u(T).
        eta: The initial distributions, (d,) or (games, d). What is given once holds for all games.
        kappa: The terminal cost's parameters, (k,) or (games, k); None if it has none.
        constants: A number or (games,) for some of the game's constants, by name.
        times: A count of equally spaced times from 0 to T, or the times themselves.
        solver: `Accurate()` by default, or `Euler()`.
        exploitability: Whether to score each solution.
        control: Whether to give the equilibrium's control.
        rates: Whether to give its jump rates, which `simulate` needs.
        strict: Whether games that do not converge raise `ConvergenceError`. Otherwise
            `Results.converged` marks them, and `Results.status` says why.
        names: A name for each game, for messages, files and figures.
        device: Where to solve: auto, cpu, gpu, cuda or cuda:N.
        progress: Whether a long solve shows a bar with its residual.
        check_game: Whether a game of your own is checked, once, with a warning for any fault.
    """
    if not isinstance(game, Game) or not isinstance(terminal_cost, TerminalCost):
        raise InputError("Call solve(game, terminal_cost, eta, kappa) with instances of both.")
    solver, where = solver or Accurate(), choose_device(device)
    family = Family(game, terminal_cost, dict.fromkeys(constants or ()))
    parameters = family.domain.parameters(eta, kappa, constants)
    family.check_constants(parameters)
    problem, t = family.problem(parameters), family.domain.times(times)
    if check_game:
        warn_of_faults(problem[:1])
    numbers = len(t) * (2 * family.domain.d + len(game.jumps) * (control + rates))
    collector = Collector(len(problem), numbers, progress)
    for chunk in collector.chunks(min(solver.chunk_size(problem.to(where)), chunk_limit(numbers))):
        part = problem[chunk].to(where)
        with watched(collector.show if progress else None):
            solution = solver.solve(part)
        mixed = {game: own.at(t) for game, own in solution.controls.items() if control or rates}
        u, mu = solution.u.at(t), as_distribution(solution.mu.at(t))
        collector.add(
            chunk,
            torch.device("cpu"),
            u=u,
            mu=mu,
            converged=solution.converged,
            iterations=solution.iterations,
            status=solution.statuses,
            mixed=solution.mixed,
            exploitability=solver.exploitability(part, solution) if exploitability else None,
            **policy(part, t.to(where), u, mu, control, rates, mixed),
        )
    states, jumps = family.domain.states, list(game.jumps)
    arrays: dict[str, Any] = collector.arrays | {"jumps": jumps, "names": list(names)}
    texts = [status.text for status in Status]
    arrays["status"] = [texts[number] for number in arrays["status"].tolist()]
    results = Results(t.cpu(), states, **arrays)
    if strict:
        require_converged(results, solver)
    return results


def require_converged(results: Results, solver: Solver) -> None:
    if results.converged is not None and not results.converged.all():
        failed = [results.name(game) for game in torch.nonzero(~results.converged)[:, 0].tolist()]
        raise ConvergenceError(
            f"{len(failed)} of {len(results.u)} game(s) did not converge: {abridge(failed)}. "
            + solver.explain(torch.tensor([s for s in Status if s.text in (results.status or ())]))
        )
