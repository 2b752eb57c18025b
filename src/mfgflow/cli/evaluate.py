"""Test a run's saved operator against the accurate solver. The run is not changed.

examples:
  mfgflow-evaluate run=my_run
  mfgflow-evaluate run=my_run n_test=5000 seed=7 output=my_evaluation
  mfgflow-evaluate run=my_run game=my_game.MyGame
"""

from pathlib import Path

from mfgflow.config.compose import configure
from mfgflow.config.saved import require_trusted
from mfgflow.console import command, log, show_metrics
from mfgflow.formats.whole import require_writable, write_json
from mfgflow.runs.run_folder import RunFolder


@command()
def main() -> None:
    config = configure("evaluate", __doc__, plain=["terminal_cost", "network"])
    from mfgflow.analysis.evaluation import evaluate
    from mfgflow.analysis.figures import save_run_figures
    from mfgflow.config.objects import build, open_operator
    from mfgflow.data.sampler import Sampler
    from mfgflow.data.settings import DataSettings
    from mfgflow.solver import Solver

    operator, run = open_operator(config), RunFolder(str(config["run"]))
    saved = run.config()
    require_trusted(saved["solver"], [])
    saved["data"] |= {key: config[key] for key in ("n_test", "seed") if config[key] is not None}
    saved["data"]["cache_dir"] = config["cache_dir"]
    saved["data"]["adaptive"] = operator.network.trained_on.get("adaptive", 0)
    output = None if config["output"] is None else Path(str(config["output"])).expanduser()
    if output:
        require_writable(output / "evaluation.json")
    settings = DataSettings.of(saved["data"], operator.family, operator.network)
    sampler = Sampler(operator.family, settings, operator.device, progress=True)
    sampler.serve(operator.network)
    evaluation = evaluate(operator, sampler, build(saved, "solver", Solver))
    log.info("%s on %s test games:", run.path, f"{sampler.settings.count('test'):,}")
    show_metrics(evaluation.metrics)
    if output:
        save_run_figures(output, evaluation, run.history())
        write_json(output / "evaluation.json", evaluation.metrics)
        log.info("evaluation.json and the figures are in %s", output)


if __name__ == "__main__":
    main()
