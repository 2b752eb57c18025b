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
target: auto  # u, u_and_mu or master_field; auto is u, and u_and_mu for mixed equilibria
planner: false # true learns the social optimum
vary: {}      # +vary.b=[2,6] draws the constant b from that range
callbacks: {} # +callbacks.NAME._target_=module.Class adds a Lightning callback
init: null    # a run whose weights the training starts from
resume: null  # an unfinished run to continue
rerun: null   # a run whose saved config this one starts from
trust: []     # with resume or rerun: the _target_ classes of your own that the config may name
check_game: true

hydra:
  output_subdir: null  # the run writes config.yaml itself, once it knows that the folder is free
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
  sweep:
    dir: multirun_outputs/${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
    subdir: ${mfgflow.job_folder:}
