# @package _global_
defaults:
  - override /terminal_cost: infection

model:
  _target_: mfgflow.games.AgeEpidemic
  beta: 0.25
  gamma: 0.12
  w: 3.0
  sick: [0.3, 1.0, 4.0]
  contacts: [1.6, 0.6, 0.2, 0.6, 1.0, 0.3, 0.2, 0.3, 0.6]  # a matrix, row by row
  T: 60.0
  discount_rate: 0.0
