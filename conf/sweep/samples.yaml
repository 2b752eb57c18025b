# @package _global_
hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun_outputs/samples_${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
  sweeper:
    params:
      data.n_samples: 250,500,1000,2000,4000
      seed: 0,1,2
