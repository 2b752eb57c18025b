"""Test a run's saved operator against the accurate solver. The run is not changed.

examples:
  mfgflow-evaluate run=my_run
  mfgflow-evaluate run=my_run n_test=5000 seed=7 output=my_evaluation
  mfgflow-evaluate run=my_run game=my_game.MyGame
"""

from pathlib import Path

from mfgflow.cli.arguments import configure
from mfgflow.cli.console import command, log, show_metrics
from mfgflow.cli.saved_config import require_trusted
from mfgflow.files.run_folder import RunFolder
from mfgflow.storage import require_writable, write_json


@command()
def main() -> None:
    config = configure("evaluate", __doc__, plain=["terminal_cost"])
    from mfgflow.analysis.evaluation import evaluate
    from mfgflow.analysis.figures import save_run_figures
    from mfgflow.cli.building import build, build_data
    from mfgflow.cli.trained import open_operator
    from mfgflow.data.sampler import Sampler
    from mfgflow.solver import Solver

    operator, run = open_operator(config), RunFolder(str(config["run"]))
    saved = run.config()
    require_trusted({key: saved[key] for key in ("solver", "data")}, [])
    saved["data"] |= {key: config[key] for key in ("n_test", "seed") if config[key] is not None}
    saved["data"]["cache_dir"] = config["cache_dir"]
    output = None if config["output"] is None else Path(str(config["output"])).expanduser()
    if output:
        require_writable(output / "evaluation.json")
    sampler = Sampler(
        operator.family, build_data(saved, operator.network), operator.device, progress=True
    )
    evaluation = evaluate(operator, sampler, build(saved, "solver", Solver))
    log.info("%s on %s test games:", run.path, f"{sampler.settings.count('test'):,}")
    show_metrics(evaluation.metrics)
    if output:
        save_run_figures(output, evaluation, run.history())
        write_json(output / "evaluation.json", evaluation.metrics)
        log.info("evaluation.json and the figures are in %s", output)


if __name__ == "__main__":
    main()
