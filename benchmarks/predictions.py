"""Predictions against the default solver: python benchmarks/predictions.py FOLDER [NAME ...]

Each operator is read from FOLDER/NAME, and is trained into it first if it is not there. Times are
process times on one thread, and the solver and the operator take turns. The last release predicts
the same games with the same operator, in a process of its own.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import torch

import mfgflow

_REDUCED = "data.n_test=4 data.n_corners=2 data.check_uniqueness=false"
CASES = {
    "epidemic": ("model=epidemic", 512, 3),
    "lockdown": ("model=lockdown", 512, 3),
    "quadratic": ("model=quadratic", 512, 3),
    "cybersecurity": ("model=cybersecurity", 512, 3),
    "cybersecurity_mu": ("model=cybersecurity target=u_and_mu", 512, 3),
    "age_epidemic": ("model=age_epidemic", 512, 1),
    "beach_bar": ("model=beach_bar", 64, 1),
    "charging": ("model=charging", 512, 1),
    "corruption": ("model=corruption", 512, 1),
    "crowd": (f"model=crowd data.n_samples=30 {_REDUCED}", 8, 1),
    "graph": ("model=graph", 512, 1),
    "herding": ("model=herding", 512, 1),
    "lockdown_schedule": ("model=lockdown_schedule", 512, 1),
    "savings": (f"model=savings model.n=30 data.n_samples=50 {_REDUCED}", 8, 1),
    "sis": ("model=sis", 16, 1),
    "vaccination": ("model=vaccination", 256, 1),
}
"""The overrides of each run, the games of a batch, and the batches."""
ALONE = 5
"""So many games are also timed one by one."""
TURNS, SECONDS = 7, 2.0
"""A comparison takes the best of so many turns, and starts no turn after so many seconds."""


def in_turns(*works):
    """The least process time of each work, and the results of each."""
    best, start = [float("inf")] * len(works), time.process_time()
    for _ in range(TURNS):
        results = []
        for number, work in enumerate(works):
            before = time.process_time()
            results.append(work())
            best[number] = min(best[number], time.process_time() - before)
        if time.process_time() - start > SECONDS:
            break
    return best, results


def predictor(folder, first):
    """`predict`, after a first call, in which the libraries load."""
    operator = mfgflow.load(folder)
    predict = partial(operator.predict, mu="learned" if folder.name.endswith("_mu") else True)
    predict(**first, exploitability=True)
    return predict


def errors(found, true):
    """The RMSE in u and in mu, and the share of the estimates that are within a factor of four."""
    u, mu, estimate = map(torch.cat, zip(*found, strict=True))
    true_u, true_mu = map(torch.cat, zip(*true, strict=True))
    ratios = estimate / (u - true_u).abs().amax((1, 2))
    squares = (u - true_u).square(), (mu - true_mu).square()
    right = ((ratios >= 1 / 4) & (ratios <= 4)).double()
    return *(float(x.mean().sqrt()) for x in squares), float(right.mean())


def one_of(batch, game):
    return {name: batch[name][game] for name in ("eta", "kappa")}


def as_released(folder, file):
    """This runs under the release, and replaces the games in the file by seconds and results."""
    batches, seconds, found = torch.load(file), 0.0, []
    predict = predictor(Path(folder), one_of(batches[0], 0))
    for batch in batches:
        (spent,), (results,) = in_turns(partial(predict, **batch, exploitability=True))
        seconds += spent
        found.append((results.u, results.mu, results.error_estimate))
    torch.save((seconds, found), file)


def measured(folder, count, number):
    """The rows of one operator in the tables of speed and of accuracy."""
    from measure import released  # The release has not all that these import.

    from mfgflow.data.draws import Draws
    from mfgflow.data.settings import DataSettings

    family = mfgflow.load(folder).family
    draws = Draws(family, DataSettings.of({"seed": 12345}, family))
    batches = [family.domain.arguments(draws.block("test", k, count).games) for k in range(number)]
    solve = partial(mfgflow.solve, family.game, family.terminal_cost)
    predict = predictor(folder, one_of(batches[0], 0))
    scored = partial(predict, exploitability=True)

    seconds, alone, true, found = torch.zeros(3), torch.zeros(2), [], []
    for batch in batches:
        works = (partial(work, **batch) for work in (solve, scored, predict))
        spent, (solved, results, _) = in_turns(*works)
        seconds += torch.tensor(spent)
        true.append((solved.u, solved.mu))
        found.append((results.u, results.mu, results.error_estimate))
    for game in map(partial(one_of, batches[0]), range(ALONE)):
        alone += torch.tensor(in_turns(partial(solve, **game), partial(scored, **game))[0])
    with tempfile.TemporaryDirectory() as scratch:
        torch.save(batches, file := Path(scratch) / "games.pt")
        line = [sys.executable, __file__, "--released", str(folder), str(file)]
        subprocess.run(line, env=released(), check=True)
        old_seconds, old = torch.load(file)

    solver, scoring, plain = seconds.tolist()
    ratios = solver / plain, solver / scoring, solver / old_seconds, float(alone[0] / alone[1])
    beside = zip(errors(found, true), errors(old, true), strict=True)
    return [count, 1e3 * solver / number / count, *ratios], [x for pair in beside for x in pair]


def main(folder, *names):
    from measure import LAST_RELEASE, show, train

    if unknown := set(names) - CASES.keys():
        sys.exit(f"There is no operator {unknown.pop()}. Choose from: {', '.join(CASES)}.")
    speeds, accuracies = [], []
    for name in names or CASES:
        run, (overrides, *sizes) = Path(folder).resolve() / name, CASES[name]
        if not (run / "operator").is_dir():
            train(overrides, keep=run)
        start = time.monotonic()
        speed, accuracy = measured(run, *sizes)
        speeds.append([name, *speed])
        accuracies.append([name, *accuracy])
        print(f"{name} took {time.monotonic() - start:.0f} s.", file=sys.stderr)
    old = f"at {LAST_RELEASE}"
    header = ["operator", "games", "solver, ms per game", "u and mu", "with the estimate", old]
    show("Times the solver's speed", [*header, "one game alone"], speeds)
    header = ["operator", "RMSE in u", old, "RMSE in mu", old, "estimates", old]
    show("Accuracy", header, accuracies)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", mfgflow.MfgflowWarning)
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--released":
        as_released(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
