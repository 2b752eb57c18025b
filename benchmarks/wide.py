"""The solver on many states and on drawn games: python benchmarks/wide.py [crowds] ..."""

import resource
import signal
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch
from matplotlib.ticker import LogLocator, NullFormatter
from measure import FIGURES, peak_gigabytes, run_parts, show, timed

import mfgflow
from mfgflow import games
from mfgflow.analysis.canvas import canvas, legend_above, save
from mfgflow.games import Crowd
from mfgflow.solver import Accurate
from support import aiyagari, crowd, linear_games
from support.crowd import CROWDS, bump

torch.set_num_threads(1)
solve = partial(mfgflow.solve, check_game=False, exploitability=False)
TIGHT = Accurate(accuracy=1e-8, tolerance=1e-9)
LIMIT, ALLOWED = 20, 1e-5
"""A drawn game has so many seconds, and may be so far off without a warning."""


def _peak() -> float:
    return peak_gigabytes(resource.getrusage(resource.RUSAGE_SELF))


def _crowd_row(constants: dict) -> list:
    """The error is against the reference where there is one, and else against a tighter solve."""
    solve(Crowd(n=20), games.Zero(), bump(Crowd(n=20)))  # PyTorch's first calls are slow.
    game, before = Crowd(**constants), _peak()
    case = next((x for x in CROWDS.values() if x["constants"] == constants), None)
    work = partial(solve, game, games.Zero(), bump(game), times=case["t"] if case else 101)
    seconds, found = timed(work, repeats=2)
    memory = _peak() - before
    if case:
        error = crowd.largest_error(found, case)
    else:
        true = work(solver=TIGHT)
        error = float(max((found.u - true.u).abs().max(), (found.mu - true.mu).abs().max()))
    name = ", ".join(f"{key} = {value:g}" for key, value in constants.items())
    against = "the reference" if case else "a tighter solve"
    return [name, seconds, memory, found.error_estimate.item(), error, against]


def crowds() -> None:
    """Each crowd has a new process, so that the peak of memory is its own. A spawned one would
    inherit the peak of this one."""
    sizes = [*(case["constants"] for case in CROWDS.values()), {"n": 2000}, {"n": 32, "dims": 2}]
    with ProcessPoolExecutor(1, get_context("forkserver"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(_crowd_row, sizes))
    show("Crowds", ["crowd", "seconds", "GB added", "estimate", "error", "against"], rows)


def states() -> None:
    sizes = [10, 12, 13, 16, 17, 24, 32, 48, 49, 64, 100, 200, 500, 1000, 2000]
    lines = [Crowd(n=n) for n in sizes]
    seconds = [timed(solve, game, games.Zero(), bump(game), repeats=2)[0] for game in lines]
    show("A crowd on a line", ["points", "seconds"], zip(sizes, seconds, strict=True))
    figure, axes = canvas(1, 1)
    axes[0, 0].loglog(sizes, seconds, "o-", label="one solve")
    axes[0, 0].loglog([200, 2000], [seconds[-1] / 10, seconds[-1]], "k:", label="linear growth")
    axes[0, 0].set(xlabel="states", ylabel="seconds", title="a crowd on a line")
    axes[0, 0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes[0, 0].xaxis, axes[0, 0].yaxis):
        axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    legend_above(axes[0, 0])
    save(figure, FIGURES / "time_against_states.png")


def gradients() -> None:
    """The gradient is in eta and in the named constants at once."""
    line = Crowd(n=200)
    cases = {
        "quadratic": (games.Quadratic(), games.LinearCongestion(), [0.2, 0.3, 0.5], [0, 0.5, 1]),
        "cybersecurity": (games.Cybersecurity(), games.Infection(), [0.25] * 4, 7),
        "lockdown": (games.Lockdown(), games.Infection(), [0.9, 0.1, 0], 3),
        "a crowd of 200": (line, games.Zero(), bump(line), None),
    }
    constants = [["b"], ["rho", "k_D", "k_I"], ["start", "end", "level"], ["nu", "congestion"]]
    tracked, rows = partial(torch.tensor, dtype=torch.float64, requires_grad=True), []
    for (name, (game, cost, eta, kappa)), names in zip(cases.items(), constants, strict=True):
        plain = timed(solve, game, cost, eta, kappa)[0]
        given = {key: tracked(getattr(game, key)) for key in names}
        forward, found = timed(solve, game, cost, tracked(eta), kappa, constants=given)
        loss = found.u.square().sum() + found.mu.square().sum()
        backward = timed(loss.backward, retain_graph=True)[0]
        rows.append([name, plain, (forward + backward) / plain - 1])
    show("Gradients", ["game", "a solve, s", "a gradient, in further solves"], rows)


def mixed() -> None:
    """The beach bar from an even crowd, and from a drawn one with a drawn terminal cost."""
    game, rng, rows = games.BeachBar(n=100), np.random.default_rng(0), []
    starts = {
        "even": (np.full(100, 0.01), np.zeros(100)),
        "drawn": (rng.dirichlet(np.ones(100)), rng.random(100)),
    }
    for name, (eta, kappa) in starts.items():
        seconds, found = timed(
            solve, game, games.Linear(), eta, kappa, exploitability=True, repeats=1
        )
        rows.append([name, seconds, found.error_estimate.item(), found.exploitability.item()])
    show("The beach bar with 100 places", ["start", "seconds", "estimate", "exploitability"], rows)


def steady() -> None:
    """The baseline is the usual method for this one model, in SciPy."""
    rows = []
    for constants in ({}, {"switch": 0.5}, {"discount_rate": 0.02}, {"productivity": 1.3}):
        game = games.Savings(n=500, **constants)
        baseline, (u, mu) = timed(aiyagari.steady_state, game)
        seconds, found = timed(mfgflow.stationary, game)
        gap = max(abs(found.u.numpy() - u).max(), abs(found.mu.numpy() - mu).max())
        name = ", ".join(f"{key} = {x:g}" for key, x in constants.items()) or "the defaults"
        rows.append([name, seconds, baseline, seconds / baseline, gap])
    show(
        "Savings with 1,000 states", ["constants", "seconds", "SciPy", "ratio", "largest gap"], rows
    )


def _out_of_time(*_) -> None:
    raise TimeoutError


def _drawn_game(seed: int, d: int) -> dict:
    """What became of one game, which has no gap if it did not converge in time."""
    case, outcome = linear_games.drawn(seed, d), {"seed": seed, "d": d, "seconds": LIMIT}
    signal.signal(signal.SIGALRM, _out_of_time)
    signal.alarm(LIMIT)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mfgflow.MfgflowWarning)
            arguments = linear_games.arguments(case)
            outcome["seconds"], found = timed(solve, *arguments, times=20_001, repeats=1)
    except (TimeoutError, mfgflow.ConvergenceError):
        return outcome
    finally:
        signal.alarm(0)
    warned = any("may be off" in str(warning.message) for warning in caught)
    gap = max(linear_games.gaps_by_scipy(case, found))
    return outcome | {"gap": gap, "warned": warned, "mixed": bool(found.mixed)}


def drawn() -> None:
    """Two games run at once, each on its own core. Those that fail or are off are also listed."""
    draws = {"2 to 8": [2 + seed % 7 for seed in range(1000)], "64": [64] * 50}
    rows = []
    for name, sizes in draws.items():
        outcomes = []
        with ProcessPoolExecutor(2, max_tasks_per_child=len(sizes)) as pool:
            for outcome in pool.map(_drawn_game, range(len(sizes)), sizes):
                outcomes.append(outcome)
                if outcome.get("gap", np.inf) > ALLOWED or outcome["warned"]:
                    print(outcome, file=sys.stderr, flush=True)
        done = [x for x in outcomes if "gap" in x]
        gaps = [x["gap"] for x in done if not x["warned"]]
        counts = sum(x["mixed"] for x in done), len(done) - len(gaps)
        off, median = sum(int(x > ALLOWED) for x in gaps), np.median([x["seconds"] for x in done])
        rows.append([name, len(sizes), len(done), *counts, off, max(gaps), median])
    header = ["states", "games", "in time", "mixed", "warned", "off unwarned", "largest gap"]
    show(f"Drawn games, with {LIMIT} s each", [*header, "median s"], rows)


if __name__ == "__main__":
    run_parts(crowds, states, gradients, mixed, steady, drawn)
