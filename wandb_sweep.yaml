# A W&B sweep: `wandb sweep wandb_sweep.yaml`, and then `wandb agent` with the id that it prints.
# Any key of the config can be a parameter, and fixed overrides go at the end of the command.
project: mfgflow
program: mfgflow-train
method: bayes
run_cap: 20
metric:
  name: val/loss
  goal: minimize
parameters:
  optimizer.lr:
    distribution: log_uniform_values
    min: 1.0e-4
    max: 3.0e-2
  network.width:
    values: [16, 32, 64, 128]
  network.depth:
    values: [1, 2, 3, 4]
command:
  - ${env}
  - ${program}
  - ${args}
