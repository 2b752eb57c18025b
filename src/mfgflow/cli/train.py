"""Solve sampled games, train an operator on them, and test it on unseen ones.

examples:
  mfgflow-train
  mfgflow-train experiment=tuned/quadratic model.d=100 hydra.run.dir=my_run
  mfgflow-train model=cybersecurity +vary.k_I=[0.3,1]
  mfgflow-train model.d=5 network=resnet optimizer=adamw loss=smooth_l1 seed=0
  mfgflow-train -m experiment=paper/quadratic_d3 network.width=32,64 seed=0,1,2
  mfgflow-train sweep=samples hydra/launcher=joblib
  mfgflow-train +trainer.precision=64 logger=tensorboard
  mfgflow-train model=lockdown data.eta_weights=[60,3,0] target=u_and_mu
  mfgflow-train resume=my_run
  mfgflow-train rerun=my_run seed=1
  mfgflow-train init=my_run model.b=3

groups:
  model          quadratic, cybersecurity, epidemic, graph, sis, vaccination, lockdown,
                 lockdown_schedule, corruption, beach_bar, herding, crowd, savings,
                 age_epidemic, charging
  terminal_cost  linear_congestion, linear, infection, conformity, zero, ...
  network        auto, basis, equivariant, graph, moments, fno, mlp, resnet, fixed_grid, own
  optimizer      adam_bfgs, adam, adamw, sgd
  scheduler      cosine, one_cycle, constant, plateau
  loss           mse, smooth_l1
  solver         accurate, euler
  trainer        default, ddp
  logger         wandb, csv, tensorboard
  experiment     tuned/quadratic, tuned/cybersecurity, paper/quadratic_d3, ...
  sweep          width, depth, width_depth, samples, optuna

`--cfg job` prints every setting.
"""

from mfgflow.config.flags import read_command_line
from mfgflow.config.launch import launch
from mfgflow.console import command


@command()
def main() -> None:
    launch(read_command_line("train", __doc__))


if __name__ == "__main__":
    main()
