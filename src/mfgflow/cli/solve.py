"""Solve one game, or a file of them.

examples:
  mfgflow-solve model=cybersecurity eta=uniform kappa=10 figure=game.png
  mfgflow-solve model=quadratic model.d=3 input=games.csv output=solved.npz times=101
  mfgflow-solve model=epidemic eta=[0.99,0.01,0] kappa=0 rates=true output=solved.csv
  mfgflow-solve model=epidemic eta=[0.95,0.05,0] kappa=2 planner=true figure=plan.png
  mfgflow-solve model=crowd model.dims=2 model.n=16 figure=crowd.png at=[0.1,0.5]
  mfgflow-solve model=savings stationary=true output=steady.npz
  mfgflow-solve solver=euler solver.steps=200 eta=[1,0,0] kappa=[0,0.5,1]
  mfgflow-solve model=herding eta=[0.495,0.505] kappa=0 equilibria=true
  mfgflow-solve model=herding eta=[0.495,0.505] kappa=0 start=[0,1]

An input file has one game a row, and the columns eta_1 ... eta_d, kappa or kappa_1 ...,
and optionally name and any of the game's constants. `--cfg job` prints every setting.
"""

from mfgflow.config.compose import configure
from mfgflow.console import command


@command()
def main() -> None:
    config = configure("solve", __doc__)
    from mfgflow.cli.solving import Solving  # PyTorch loads only once the settings are in order.

    Solving(config).run()


if __name__ == "__main__":
    main()
