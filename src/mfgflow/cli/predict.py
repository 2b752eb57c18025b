"""Predict one game, or a file of them, with a trained operator.

examples:
  mfgflow-predict run=my_run eta=[0.2,0.3,0.5] kappa=[0,0.5,1] figure=game.png
  mfgflow-predict run=my_run input=games.csv output=predicted.npz times=101
  mfgflow-predict run=my_run input=games.csv output=values.csv mu=false
  mfgflow-predict run=my_run eta=[0.2,0.3,0.5] kappa=[0,0.5,1] +constants.b=3
  mfgflow-predict run=my_run input=games.csv output=checked.npz tolerance=1e-4
  mfgflow-predict run=my_run input=games.csv output=quick.npz mu=learned exploitability=false
  mfgflow-predict run=my_run game=my_game.MyGame input=games.csv rates=true

An input table has one game a row, and the columns eta_1 ... eta_d, kappa or kappa_1 ...,
one for each varied constant, and optionally name. `--cfg job` prints every setting.
"""

import time

from mfgflow.config.compose import configure
from mfgflow.console import command
from mfgflow.errors import ConvergenceError, abridge, require_flag, warn


@command()
def main() -> None:
    config = configure("predict", __doc__, plain=["terminal_cost", "network"])
    from mfgflow.cli.query import Query
    from mfgflow.config.objects import open_operator

    require_flag("exploitability", config["exploitability"])
    operator, mu, tolerance = open_operator(config), config["mu"], config["tolerance"]
    if mu != "learned":
        require_flag("mu, unless it is learned,", mu)
    game, score = operator.description["game"], bool(mu) and config["exploitability"]
    query = Query(config, operator.domain, optional=(), fixed=[*game["fields"], "discount_rate"])
    has_game = game["built_in"] or config["game"] is not None
    if not has_game and tolerance is None and not operator.target.is_field:
        if mu is True and operator.network.trained_on.get("mixed"):
            mu = "learned" if operator.target.learns_mu else mu
        if mu is True or score:
            lacking = "Giving u alone. For mu" if mu is True else "For an error estimate"
            warn(f"{lacking}, name the game: game=your_module.{game['name']}")
        mu, score = mu == "learned" and mu, False
    if tolerance is not None and not score:
        warn("With a tolerance, mu=false and exploitability=false have no effect.")
    start = time.perf_counter()
    options = {"mu": mu, "exploitability": score, "tolerance": tolerance, "progress": True}
    results = operator.predict(**query.arguments, **options)
    query.deliver(
        results,
        "Predicted" + " the plans of" * operator.domain.planner,
        time.perf_counter() - start,
    )
    if results.solved is not None and results.error_estimate is not None:
        missed = (~results.solved & ~(results.error_estimate <= tolerance)).nonzero()[:, 0].tolist()
        if missed:
            raise ConvergenceError(
                f"Game {abridge(map(results.name, missed))} is not within the tolerance, since the "
                "solver did not converge. Run mfgflow-solve on it to see why."
            )


if __name__ == "__main__":
    main()
