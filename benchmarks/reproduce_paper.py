"""Run every experiment of the paper as a sweep, and draw the figures of docs/paper.md.

Stop it at any time; the same command continues. Further arguments go to every mfgflow-train.

    python benchmarks/reproduce_paper.py
    python benchmarks/reproduce_paper.py hydra.launcher.n_jobs=8
"""

import subprocess
import sys
from pathlib import Path

from mfgflow.config.flags import path_override

ROOT = Path(__file__).resolve().parents[1]
SWEEPS_FOLDER = ROOT / "multirun_outputs" / "paper"
FIVE_SEEDS = "seed=0,1,2,3,4"


def experiments(*names: str) -> str:
    return "experiment=" + ",".join(f"paper/{name}" for name in names)


# The row for d = 3 is the width sweep's middle setting.
SWEEPS = {
    "width": [experiments("quadratic_d3"), "sweep=width", FIVE_SEEDS],
    "quadratic": [experiments(*(f"quadratic_d{d}" for d in (4, 5, 10))), FIVE_SEEDS],
    "fixed_grid": [
        experiments(*(f"quadratic_d{d}_fixed" for d in (20, 10, 5, 4, 3)), "cybersecurity_fixed")
    ],
    "others": [experiments("quadratic_d10_resnet", "cybersecurity")],
    "depth": [experiments("quadratic_d3"), "sweep=depth"],
}


def command(name: str, *arguments: str) -> None:
    if code := subprocess.call([sys.executable, "-m", f"mfgflow.cli.{name}", *arguments]):
        sys.exit(code)


def main() -> None:
    for name, overrides in SWEEPS.items():
        folder = SWEEPS_FOLDER / name
        place = path_override("hydra.sweep.dir", folder)
        command("train", "-m", "hydra/launcher=joblib", *overrides, place, *sys.argv[1:])
        command("report", path_override("sweep", folder))
    from paper_figures import summarise

    summarise(SWEEPS_FOLDER, ROOT / "docs" / "figures")


if __name__ == "__main__":
    main()
