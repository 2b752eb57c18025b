defaults:
  - _self_
  - terminal_cost: linear  # before model, so that each model can bring its own
  - model: quadratic
  - solver: accurate
  - data: default
  - network: auto
  - trainer: default
  - optimizer: adam_bfgs
  - scheduler: cosine
  - loss: mse
  - logger: wandb
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
vary: {}      # +vary.b=[2,6] draws the constant b from that range
resume: null  # the folder of an unfinished run
trust: []     # with resume: the _target_ classes of your own that its config may name

hydra:
  output_subdir: null  # the run writes config.yaml itself, once it knows that the folder is free
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
  sweep:
    dir: multirun_outputs/${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
    subdir: ${mfgflow.job_folder:}
