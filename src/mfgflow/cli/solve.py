"""Solve one game, or a file of them, with the Picard solver.

examples:
  mfgflow-solve model=cybersecurity eta=[0.25,0.25,0.25,0.25] kappa=10 figure=game.png
  mfgflow-solve model=quadratic model.d=3 input=games.csv output=solved.npz times=101
  mfgflow-solve model=epidemic eta=[0.99,0.01,0] kappa=0 rates=true output=solved.csv
  mfgflow-solve solver=euler solver.steps=200 eta=[1,0,0] kappa=[0,0.5,1]

An input file has one game a row, and the columns eta_1 ... eta_d, kappa or kappa_1 ...,
and optionally name and any of the game's constants. `--cfg job` prints every setting.
"""

import time

from mfgflow.config.compose import configure
from mfgflow.console import command
from mfgflow.errors import require_flag


@command()
def main() -> None:
    config = configure("solve", __doc__)
    from mfgflow.cli.query import Query
    from mfgflow.config.objects import build, build_family
    from mfgflow.games import check_game, dynamics
    from mfgflow.solver import Solver
    from mfgflow.solver.equilibrium import require_converged, solve

    family, solver = build_family(config), build(config, "solver", Solver)
    require_flag("check_game", config["check_game"])
    if config["check_game"]:
        check_game(family.game, family.terminal_cost)
    query = Query(config, family.domain, optional=dynamics.constant_names(family.game), fixed=["T"])
    start = time.perf_counter()
    options = {"solver": solver, "device": config["device"], "strict": False, "progress": True}
    options["check_game"] = False  # done above, or not wanted
    results = solve(family.game, family.terminal_cost, **query.arguments, **options)
    # The games that did converge are not lost: files are written first, and mark the others.
    query.deliver(results, "Solved", time.perf_counter() - start)
    require_converged(results, solver)


if __name__ == "__main__":
    main()
