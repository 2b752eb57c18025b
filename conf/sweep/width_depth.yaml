# @package _global_
hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun_outputs/width_depth_${now:%Y-%m-%d_%H-%M-%S}_${mfgflow.token:}
  sweeper:
    params:
      network.width: 32,64,128
      network.depth: 2,4,6
      seed: 0,1,2
