# @package _global_
# A search for the lowest val/loss. Needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun_outputs/optuna_${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 2    # trials that are chosen at once; a launcher can run them side by side
    sampler:
      seed: 0    # so that the same command tries the same jobs, and skips the finished ones
    params:
      optimizer.lr: tag(log, interval(1e-4, 3e-2))
      network.width: choice(16, 32, 64, 128)
      network.depth: choice(1, 2, 3, 4)
