"""The solver's accuracy and speed: python benchmarks/solver.py [accuracy] [speed] [graphs] ..."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from measure import command, draw, run_parts, show, timed

import mfgflow
from mfgflow.games import Cybersecurity, Family, Infection, LinearCongestion, Quadratic, build_graph
from mfgflow.solver import Accurate
from mfgflow.solver.picard.relaxation import Relaxation
from support import numpy_loop, scipy_bvp
from support.reference import cases

BATCH, LOOPED = 4000, 20


def largest_error(solutions, exact) -> float:
    return float(np.abs(np.array(solutions) - np.array(exact)).max())


def solve(family: Family, eta, kappa, **options) -> mfgflow.Results:
    return mfgflow.solve(family.game, family.terminal_cost, eta, kappa, device="cpu", **options)


def accuracy() -> None:
    rows = []
    for name in ("quadratic", "cybersecurity"):
        errors = []
        for case in cases(name).values():
            if name == "quadratic":
                family = Family(
                    Quadratic(d=len(case["eta"]), **case["constants"]), LinearCongestion()
                )
            else:
                family = Family(Cybersecurity(**case["constants"]), Infection())
            results = solve(family, case["eta"], case["kappa"], times=case["t"])
            errors.append(
                [largest_error(getattr(results, y)[0].numpy(), case[y]) for y in ("u", "mu")]
            )
        rows.append([name, len(errors), *np.max(errors, 0)])
    show("Largest error on the reference cases", ["game", "cases", "u", "mu"], rows)


def speed() -> None:
    """Everything on one thread, at a Picard tolerance of 1e-7, giving u and mu at 101 times."""
    torch.set_num_threads(1)
    families = {
        f"quadratic, d = {d}": Family(Quadratic(d=d), LinearCongestion()) for d in (3, 10, 20)
    }
    families["cybersecurity"] = Family(Cybersecurity(), Infection())
    rows = [row for name, family in families.items() for row in _race(name, family)]
    header = ["game", "method", "games a second", "times the loop", "largest error", "one game, ms"]
    show(f"Speed over {BATCH:,} games", header, rows)


def _race(name: str, family: Family) -> list[list]:
    eta, kappa = draw(family, BATCH)
    games = list(zip(eta[:LOOPED], kappa[:LOOPED], strict=True))
    t, quadratic = np.linspace(0, family.game.T, 101), isinstance(family.game, Quadratic)
    loop, bvp = (
        getattr(m, "quadratic" if quadratic else "cybersecurity") for m in (numpy_loop, scipy_bvp)
    )
    exact = [
        (bvp(*game, 1e-7) if quadratic else scipy_bvp.cybersecurity_by_steps(*game))(t)
        for game in games
    ]

    batch, results = timed(solve, family, eta, kappa, exploitability=False)
    ours = largest_error(torch.stack([results.u, results.mu], 1)[:LOOPED].numpy(), exact)
    alone, _ = timed(lambda: [solve(family, *game, exploitability=False) for game in games])
    looped, solutions = timed(lambda: [loop(*game, 1e-7) for game in games])
    methods = [("mfgflow", batch / BATCH, ours, alone / LOOPED)]
    methods.append(
        ("NumPy loop", looped / LOOPED, largest_error(solutions, exact), looped / LOOPED)
    )
    # The loosest tolerance at which SciPy is as accurate as we promise; across a switch, none is.
    for tolerance in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6) if quadratic else (1e-3,):
        seconds, solutions = timed(
            lambda tol=tolerance: [bvp(*g, tol)(t) for g in games], repeats=1
        )
        errors = np.array([largest_error(*pair) for pair in zip(solutions, exact, strict=True)])
        if errors.max() <= 1e-6:
            break
    label, failed = f"solve_bvp, tol {tolerance:.0e}", ~(errors < 1)
    label += f" (diverges on {failed.sum()} of {LOOPED})" if failed.any() else ""
    methods.append((label, seconds / LOOPED, errors[~failed].max(), seconds / LOOPED))
    return [[name, m, 1 / s, looped / LOOPED / s, e, 1e3 * one] for m, s, e, one in methods]


def graphs() -> None:
    torch.set_num_threads(1)
    rows = []
    for side in (5, 10, 20, 40):
        family = Family(build_graph("grid", rows=side, columns=side), LinearCongestion())
        seconds, _ = timed(solve, family, *draw(family, 16), exploitability=False, repeats=2)
        jumps = len(family.game.jumps)
        rows.append([side * side, jumps, 1e3 * seconds / 16, 1e6 * seconds / 16 / jumps])
    show("Square grids", ["nodes", "directed edges", "ms per game", "µs per game and edge"], rows)


def compiled() -> None:
    """Whether torch.compile pays on the relaxation step. Needs a C++ compiler."""
    torch.set_num_threads(1)
    rows = []
    for d in (3, 20):
        family = Family(Quadratic(d=d), LinearCongestion())
        games, options = draw(family, BATCH), {"solver": Accurate(), "exploitability": False}
        eager, _ = timed(solve, family, *games, **options)
        torch.compiler.reset()
        with mock.patch.object(Relaxation, "_step", torch.compile(Relaxation._step, dynamic=True)):
            first, _ = timed(solve, family, *games, **options, repeats=1)
            warm, _ = timed(solve, family, *games, **options)
        rows.append([d, eager, warm, first - warm])
    show(f"Seconds for {BATCH:,} quadratic games", ["d", "eager", "compiled", "compiling"], rows)


def large_files() -> None:
    rows, family = [], Family(Quadratic(), LinearCongestion())
    header = "eta_1,eta_2,eta_3,kappa_1,kappa_2,kappa_3"
    with tempfile.TemporaryDirectory() as folder:
        for games in (10, 10_000, 100_000):
            np.savetxt(
                f"{folder}/in.csv",
                np.hstack(draw(family, games)),
                "%.9f",
                ",",
                header=header,
                comments="",
            )
            seconds, peak = command("solve", f"input={folder}/in.csv", f"output={folder}/out.npz")
            rows.append([games, seconds, peak, Path(f"{folder}/out.npz").stat().st_size / 1e9])
    show("mfgflow-solve, d = 3", ["games", "seconds", "peak GB", "GB of results"], rows)


if __name__ == "__main__":
    run_parts(large_files, accuracy, speed, graphs, compiled)
