"""`mfgflow.solve` and `mfgflow.equilibria`: from a user's games to their equilibria."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch

from mfgflow.derivatives import reverse_mode_only
from mfgflow.errors import (
    ConvergenceError,
    InputError,
    abridge,
    require_choice,
    require_count,
    warn,
)
from mfgflow.games import Game, TerminalCost
from mfgflow.model.captured import captured_tensors
from mfgflow.model.checker import (
    Findings,
    findings_of,
    naming_faults,
    naming_shapes,
    warn_of_faults,
)
from mfgflow.model.domain import Domain, Numbers, Times, as_mapping
from mfgflow.model.model import Model
from mfgflow.model.probes import Points
from mfgflow.model.problem import Problem
from mfgflow.model.solvable import ready_to_solve
from mfgflow.model.varied import with_given_constants
from mfgflow.progress import SHORTER_SOLVE, Progress
from mfgflow.resources import choose_device, faster_device
from mfgflow.results import Collector, Results, chunk_limit, policy
from mfgflow.solver.accurate import Accurate
from mfgflow.solver.adjoint import tracked_policy, with_gradient
from mfgflow.solver.base import Solver
from mfgflow.solver.caveats import with_caveats
from mfgflow.solver.euler import Euler
from mfgflow.solver.gradient_checks import refusing_captured
from mfgflow.solver.planner import best_plan
from mfgflow.solver.several import all_equilibria, solve_near
from mfgflow.solver.solution import Solution
from mfgflow.solver.status import Status, watched
from mfgflow.solver.time.norms import describe_error
from mfgflow.solver.time.paths import Paths, as_distribution
from mfgflow.solver.welfare import social_cost

_SMALL_COSTS = 1e-4


def solve(
    game: Game,
    terminal_cost: TerminalCost,
    eta: Numbers | Results,
    kappa: Numbers | Results | None = None,
    *,
    constants: Mapping[str, Numbers] | None = None,
    times: Times = 101,
    solver: Solver | str | None = None,
    exploitability: bool = True,
    control: bool = False,
    rates: bool = False,
    strict: bool = True,
    names: Sequence[str] = (),
    device: str | torch.device = "auto",
    progress: bool = False,
    check_game: bool = True,
    start: Numbers | Results | None = None,
    planner: bool = False,
) -> Results:
    """The equilibria of one game or a batch, as tensors on the CPU.

    u, mu and the social cost are differentiable in any of `eta`, `kappa`, `constants` and `times`
    that is a tensor which requires a gradient, and in a `Parameter` that the game reads.

    Args:
        game: The game, whose constants hold wherever `constants` gives no others.
        terminal_cost: The form of u(T).
        eta: The initial distributions, (d,) or (games, d). What is given once holds for all games.
            A steady state from `stationary` stands for its mu.
        kappa: The terminal cost's parameters, (k,) or (games, k); None if it has none. Under the
            terminal cost `Linear`, a steady state stands for its u.
        constants: A number or (games,) for some of the game's constants, by name. A vector is
            (entries,) or (games, entries).
        times: A count of equally spaced times from 0 to T, or the times themselves.
        solver: `Accurate()` by default, or `Euler()`, or the name of either.
        exploitability: Whether to score each solution.
        control: Whether to give the equilibrium's control.
        rates: Whether to give its jump rates, which `simulate` needs.
        strict: Whether games that do not converge raise `ConvergenceError`. Otherwise
            `Results.converged` marks them, and `Results.status` says why.
        names: A name for each game, for messages, files and figures.
        device: Where to solve: cpu, gpu, cuda, cuda:N, or auto: a GPU if the batch is large.
        progress: Whether a long solve shows a bar with its residual.
        check_game: Whether a game of your own is checked, once, with a warning for any fault.
        start: A first guess of the flow, which picks among several equilibria. It is a
            distribution for all times, (d,) or (games, d); flows (games, times, d) at equally
            spaced times from 0 to T; or `Results` with a `mu`.
        planner: Whether to give the social optimum. u is then the marginal social cost of a player.
    """
    solver = as_solver(solver)
    domain, problem = pose(game, terminal_cost, eta, kappa, constants, check_game, planner)
    guess = None if start is None else _guess(domain, start)
    if guess is not None:
        count = guess.values.shape[1]
        if len(problem) == 1:
            problem = problem[torch.zeros(count, dtype=torch.long)]
        if count not in (1, len(problem)):
            raise InputError(f"start has {count} games, and eta has {len(problem)}.")
        guess = Paths(guess.edges, guess.values.expand(-1, len(problem), -1))
    names = checked_names(names, len(problem))
    where = _device_for(problem, device, check_game)

    def solve_chunk(part: Problem, chunk: slice) -> Solution:
        own = None if guess is None else guess[chunk].to(where)
        if planner:
            return best_plan(solver, part, own)
        if own is None or part.is_monotone:
            return solver.solve(part, own)
        return solve_near(solver, part, own)

    t, wanted = domain.times(times, len(problem)), (exploitability, control, rates)
    with naming_shapes(problem.model, check_game):
        results = _collect(solver, problem, solve_chunk, t, wanted, where, progress)
    results.of(problem.model.plain, "planned" if planner else "solved", domain.vary).names = names
    results.following(problem[:1])
    if strict:
        require_converged(results, solver)
    return results


def equilibria(
    game: Game,
    terminal_cost: TerminalCost,
    eta: Numbers,
    kappa: Numbers | None = None,
    *,
    constants: Mapping[str, Numbers] | None = None,
    times: Times = 101,
    starts: int = 24,
    seed: int = 0,
    solver: Solver | str | None = None,
    control: bool = False,
    rates: bool = False,
    device: str | torch.device = "auto",
    progress: bool = False,
    check_game: bool = True,
) -> Results:
    """The distinct equilibria of one game that a search from many starts finds, as a batch.

    They include unstable ones, and are sorted by their final mass in the first states. A search
    can miss an equilibrium. The other arguments are those of `solve`.

    Args:
        starts: How many first guesses to try: eta, all mass in one state, and random distributions.
        seed: The seed of the random ones.
    """
    solver = as_solver(solver)
    require_count("starts", starts, 2, 10_000)
    require_count("seed", seed, 0, 2**32 - 1)
    with torch.no_grad():
        domain, problem = pose(game, terminal_cost, eta, kappa, constants, check_game)
    if len(problem) > 1:
        raise InputError(f"The search takes one game at a time, and {len(problem)} were given.")
    where = _device_for(problem, device, check_game)
    problem = problem.to(where)
    t = domain.times(times).detach()
    search = Progress("Searching for equilibria", 1, progress, f"lower starts, or {SHORTER_SOLVE}")
    watching = watched(search.hear) if progress else nullcontext()
    with naming_shapes(problem.model, check_game=False), torch.no_grad(), search, watching:
        found = all_equilibria(solver, problem, starts, seed)
    count = len(found.converged)

    def members(part: Problem, chunk: slice) -> Solution:
        return Solution.joined([found.member(game) for game in range(count)[chunk]])

    repeated = problem[torch.zeros(count, dtype=torch.long, device=where)]
    with naming_shapes(problem.model, check_game), torch.no_grad():
        results = _collect(solver, repeated, members, t, (True, control, rates), where, False)
    require_converged(results.of(problem.model.plain, "solved", domain.vary), solver)
    results.names = [f"equilibrium {number + 1}" for number in range(count)]
    return refusing_captured(results.following(problem), problem.model, "A search for equilibria")


def as_solver(solver: Solver | str | None) -> Solver:
    if isinstance(solver, Solver):
        return solver
    require_choice("solver", solver or "accurate", ("accurate", "euler"))
    return Euler() if solver == "euler" else Accurate()


def checked_names(names: Sequence[str], games: int) -> list[str]:
    listed = [str(name) for name in ([names] if isinstance(names, str) else names)]
    if len(listed) not in (0, games):
        raise InputError(f"names has {len(listed)} entries, and there are {games} games.")
    return listed


def _device_for(problem: Problem, name: str | torch.device, check_game: bool) -> torch.device:
    device = choose_device(name)
    if name == "auto":
        device = faster_device(device, len(problem) * problem.model.breadth)
    found = findings_of(problem.model) if check_game and device.type != "cpu" else None
    if isinstance(found, Findings):
        found.require_device(device)
    return device


def pose(
    game: Game,
    terminal_cost: TerminalCost,
    eta: Numbers | Results,
    kappa: Numbers | Results | None,
    constants: Mapping[str, Numbers] | None,
    check_game: bool,
    planner: bool = False,
) -> tuple[Domain, Problem]:
    """A user's games, checked."""
    if not isinstance(game, Game) or not isinstance(terminal_cost, TerminalCost):
        raise InputError("Give (game, terminal_cost, eta, kappa), with instances of both.")
    model = Model(game, terminal_cost)
    if isinstance(eta, Results):
        eta = eta.as_steady("eta", model.plain.states).as_eta()
    if isinstance(kappa, Results):
        steady = kappa.as_steady("kappa", model.plain.states)
        kappa = steady.as_kappa(type(terminal_cost).__name__, planner)
    domain = Domain.of(model, dict.fromkeys(as_mapping(constants)))
    tracked = {name for name, x in as_mapping(constants).items() if getattr(x, "requires_grad", 0)}
    needed = [getattr(x, "requires_grad", False) for x in (eta, kappa)]
    *ends, values = domain.split(reverse_mode_only(domain.parameters(eta, kappa, constants)))
    eta, kappa = (x if is_needed else x.detach() for x, is_needed in zip(ends, needed, strict=True))
    named = {k: x if k in tracked else x.detach() for k, x in domain.named(values).items()}
    with naming_faults(game, terminal_cost):
        model = with_given_constants(model, named)
    if check_game:
        warn_of_faults(model)
    with naming_shapes(model, check_game=False):
        return domain, Problem(ready_to_solve(model, planner), eta, kappa)


def _guess(domain: Domain, start: Numbers | Results) -> Paths:
    if not isinstance(start, Results):
        flows = domain.flows("start", start)
        return Paths(domain.times(flows.shape[1])[None], flows.permute(2, 0, 1))
    if start.mu is None:
        raise InputError("start has no mu. Predict with mu=True.")
    order, flows = start.t.cpu().argsort(), domain.flows("start", start.mu)
    # The first and last flows are held before and after the times that the results have.
    t = torch.cat([-torch.ones(1), start.t.detach().cpu()[order], torch.full((1,), 2 * domain.T)])
    return Paths(t[None], flows[:, torch.cat([order[:1], order, order[-1:]])].permute(2, 0, 1))


def _collect(
    solver: Solver,
    problem: Problem,
    solve_chunk: Callable[[Problem, slice], Solution],
    t: torch.Tensor,
    wanted: tuple[bool, bool, bool],
    device: torch.device,
    progress: bool,
) -> Results:
    (exploitability, control, rates), game = wanted, problem.model.plain
    numbers = len(t) * (2 * len(game.states) + len(game.jumps) * (control + rates))
    collector, t = Collector(len(problem), numbers, progress), t.to(device)
    inputs = t, *problem.tensors, *(captured := captured_tensors(problem.model))
    tracked = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    plain = problem.with_tensors(*(x.detach() for x in problem.tensors))
    methods: list[str] = []
    for chunk in collector.chunks(min(solver.chunk_size(plain.to(device)), chunk_limit(numbers))):
        part = plain[chunk].to(device)
        with torch.no_grad(), watched(collector.show if progress else None):
            solution = solve_chunk(part, chunk)
        methods += solution.methods
        inexact, solution = solver.inexact(solution), with_caveats(part, solution)
        given = problem[chunk].to(device) if tracked else None
        collector.add(
            chunk,
            torch.device("cpu"),
            converged=solution.converged,
            iterations=solution.iterations,
            status=solution.statuses,
            mixed=solution.mixed,
            error_estimate=solution.error,
            inexact=inexact,
            exploitability=solver.exploitability(part, solution) if exploitability else None,
            **trajectories(part, solution, t, control, rates, given, captured),
        )
    arrays: dict[str, Any] = collector.arrays | {"jumps": list(game.jumps)}
    if (inexact := arrays.pop("inexact")).any():
        games = abridge((torch.nonzero(inexact)[:, 0] + 1).tolist())
        amount = describe_error(arrays["error_estimate"][inexact])
        warn(f"Game {games} converged, but may be off by {amount}.")
    texts = [status.text for status in Status]
    arrays["status"] = [texts[number] for number in arrays["status"].tolist()]
    size = float(arrays["u"][:, int(t.argmin())].detach().abs().max()) / min(game.T, 1)
    if 0 < size < _SMALL_COSTS and t.min() < game.T / 2:
        warn(
            f"All values of u are below {size:.0e}, and the solver's tolerances are absolute, so "
            "mu may be off. Write the costs in a smaller unit."
        )
    return Results(t.cpu(), list(game.states), **arrays, method=methods or None)


def trajectories(
    problem: Problem,
    solution: Solution,
    t: torch.Tensor,
    control: bool,
    rates: bool,
    given: Problem | None = None,
    captured: Sequence[torch.Tensor] = (),
) -> dict[str, torch.Tensor | None]:
    """u and mu at t, with the control and the rates if those are wanted: (rows, games, times).
    With them goes the social cost. They are differentiable in the tensors of a `given` problem, and
    in those that its game has `captured`."""
    with torch.no_grad():
        mixed = {game: own.at(t) for game, own in solution.controls.items() if control or rates}
        u, mu = solution.u.at(t), as_distribution(solution.mu.at(t))
    cost = social_cost(problem, solution)
    if given is not None:
        u, mu, cost = with_gradient((u, mu, cost), t, given, captured, problem, solution)
    play = partial(policy, t=t, u=u, mu=mu, control=control, rates=rates, mixed=mixed)
    if given is None:
        arrays = play(problem)
    else:
        problem = problem.with_tensors(*given.tensors)
        arrays = tracked_policy(play, Points(u, mu, t), problem, captured, solution)
    return {"u": u, "mu": mu, "social_cost": cost, **arrays}


def require_converged(results: Results, solver: Solver) -> None:
    if results.converged is not None and not results.converged.all():
        failed = [results.name(game) for game in torch.nonzero(~results.converged)[:, 0].tolist()]
        raise ConvergenceError(
            f"{len(failed)} of {len(results.u)} game(s) did not converge: {abridge(failed)}. "
            + solver.explain(torch.tensor([s for s in Status if s.text in (results.status or ())]))
        )
