# @package _global_
# What all of the paper's experiments share.
solver:
  update: constant  # undamped
data:
  batch_size: 64
  held_out: 0.2
  points: 1
  times: ${mfgflow.grid_times:${oc.select:solver.steps,100}}
  edge_share: 0.0
network:
  width: 64
  depth: 4
  activation: relu
  standardize: false
optimizer:
  lr: 8.0e-4
trainer:
  check_val_every_n_epoch: 25
