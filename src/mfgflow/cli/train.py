"""Solve sampled games, train an operator on them, and test it on unseen ones.

examples:
  mfgflow-train
  mfgflow-train experiment=tuned/quadratic model.d=100 hydra.run.dir=my_run
  mfgflow-train model=cybersecurity +vary.k_I=[0.3,1]
  mfgflow-train model.d=5 network=resnet optimizer=adamw loss=smooth_l1 seed=0
  mfgflow-train -m experiment=paper/quadratic_d3 network.width=32,64 seed=0,1,2
  mfgflow-train sweep=samples hydra/launcher=joblib
  mfgflow-train resume=my_run

groups:
  model          quadratic, cybersecurity, epidemic, graph
  terminal_cost  linear_congestion, linear, infection, zero
  network        auto, basis, equivariant, mlp, resnet, fixed_grid
  optimizer      adam_bfgs, adam, adamw, sgd
  scheduler      cosine, one_cycle, constant
  loss           mse, smooth_l1
  solver         accurate, euler
  trainer        default, ddp
  logger         wandb, csv
  experiment     tuned/quadratic, tuned/cybersecurity, paper/quadratic_d3, ...
  sweep          width, depth, samples

`--cfg job` prints every setting.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig

from mfgflow.cli import sweeps
from mfgflow.cli.arguments import (
    CONFIG_MODULE,
    Composer,
    hydra_errors,
    parse,
    parser_for,
    path_override,
    resolve,
)
from mfgflow.cli.console import Interrupted, command, log
from mfgflow.cli.saved_config import is_incidental, require_trusted
from mfgflow.cli.task import task
from mfgflow.errors import InputError
from mfgflow.files.run_folder import RunFolder
from mfgflow.files.sweep_folder import Job, SweepFolder
from mfgflow.storage import require_writable


@command()
def main() -> None:
    parser = parser_for("train", __doc__)
    parser.add_argument("--multirun", "-m", action="store_true", help="sweep over listed values")
    parser.add_argument("--resolve", action="store_true", help="with --cfg: fill in ${...}")
    parser.add_argument(
        "--info", "-i", nargs="?", const="all", help="print Hydra's own information"
    )
    arguments = parser.parse_intermixed_args()
    overrides = arguments.overrides
    flags = ["--config-dir", arguments.config_dir] if arguments.config_dir else []
    with Composer("train", arguments.config_dir) as compose:
        base = compose(overrides)
        multirun = arguments.multirun or base.hydra.mode == RunMode.MULTIRUN
        swept = [
            override.input_line for override in parse(overrides) if override.is_sweep_override()
        ]
        if swept and not multirun:
            raise InputError(
                f"'{swept[0]}' lists several values. Add -m to sweep, or quote the value."
            )
        inspecting = arguments.cfg or arguments.info
        if multirun and not inspecting:
            if base.resume is not None:
                raise InputError(
                    "To continue a sweep, repeat its command with its hydra.sweep.dir."
                )
            sweep = SweepFolder(base.hydra.sweep.dir)
            jobs = sweeps.plan_jobs(compose, base, overrides, sweep)
    if inspecting:
        flags += ["--cfg", arguments.cfg] if arguments.cfg else ["--info", arguments.info]
        _start_hydra([*overrides, *flags, *["--resolve"] * arguments.resolve])
    elif multirun:
        _sweep(
            sweep, jobs, [*overrides, path_override("hydra.sweep.dir", sweep.path), "-m", *flags]
        )
    elif base.resume is not None:
        _resume(base, overrides)
    else:
        _run(Path(base.hydra.run.dir).expanduser(), overrides, flags)


def _start_hydra(arguments: list[str]) -> None:
    # DDP starts its other ranks with sys.argv, so the folder that was chosen goes in there.
    sys.argv[1:] = arguments
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would print and exit in our place
    with hydra_errors():
        hydra.main(f"pkg://{CONFIG_MODULE}", "train", version_base="1.3")(task)()


def _run(folder: Path, overrides: list[str], flags: list[str]) -> None:
    require_writable(folder / "run.json")
    new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        _start_hydra([*flags, *overrides, path_override("hydra.run.dir", folder)])
    finally:
        for path in new_folders:  # Hydra makes them before the job can refuse
            with suppress(OSError):
                path.rmdir()


def _sweep(sweep: SweepFolder, jobs: list[Job], arguments: list[str]) -> None:
    require_writable(sweep.path / "multirun.yaml")
    for job in jobs:
        sweep.write(job)
    try:
        _start_hydra(arguments)
    except Interrupted as interruption:
        interruption.advice = sweeps.how_to_continue(sweep)
        raise
    except Exception:  # a worker was killed, say; the table tells which jobs got through
        log.exception("The launcher failed.")
    sweeps.conclude(sweep, jobs)


def _resume(given: DictConfig, overrides: list[str]) -> None:
    folder = RunFolder(str(given.resume))
    config, fresh = folder.config(), resolve(given)
    if folder.finished:
        log.info("%s is finished already.", folder.path)
        return
    require_trusted(
        config, fresh["trust"] if isinstance(fresh["trust"], list) else [fresh["trust"]]
    )
    for override in parse(overrides):
        key = override.key_or_group
        if not is_incidental(key):
            raise InputError(
                f"A resumed run keeps its settings, so {key} cannot change. Start a new run."
            )
        section, _, name = key.rpartition(".")
        (config[section] if section else config)[name] = (fresh[section] if section else fresh)[
            name
        ]
    from mfgflow.cli.job import run_job

    run_job(config | {"resume": None, "trust": []}, folder)


if __name__ == "__main__":
    main()
