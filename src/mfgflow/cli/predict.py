"""Predict one game, or a file of them, with a trained operator.

examples:
  mfgflow-predict run=my_run eta=[0.2,0.3,0.5] kappa=[0,0.5,1] figure=game.png
  mfgflow-predict run=my_run input=games.csv output=predicted.npz times=101
  mfgflow-predict run=my_run input=games.csv output=values.csv mu=false
  mfgflow-predict run=my_run eta=[0.2,0.3,0.5] kappa=[0,0.5,1] +constants.b=3
  mfgflow-predict run=my_run game=my_game.MyGame input=games.csv rates=true

An input file has one game a row, and the columns eta_1 ... eta_d, kappa or kappa_1 ...,
one for each varied constant, and optionally name. `--cfg job` prints every setting.
"""

import time

from mfgflow.config.compose import configure
from mfgflow.console import command
from mfgflow.errors import require_flag, warn


@command()
def main() -> None:
    config = configure("predict", __doc__, plain=["terminal_cost", "network"])
    from mfgflow.cli.query import Query
    from mfgflow.config.objects import open_operator

    for key in ("mu", "exploitability"):
        require_flag(key, config[key])
    operator, mu = open_operator(config), config["mu"]
    game = operator.description["game"]
    query = Query(config, operator.domain, optional=(), fixed=game["fields"])
    if mu and not game["built_in"] and config["game"] is None:
        warn(f"Giving u alone. For mu, name the game: game=your_module.{game['name']}")
        mu = False
    start = time.perf_counter()
    score = mu and config["exploitability"]
    results = operator.predict(**query.arguments, mu=mu, exploitability=score, progress=True)
    query.deliver(results, "Predicted", time.perf_counter() - start)


if __name__ == "__main__":
    main()
