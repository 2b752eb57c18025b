# @package _global_
defaults:
  - override /terminal_cost: infection

model:
  _target_: mfgflow.games.LockdownSchedule
  beta: 0.25
  gamma: 0.1
  c: 10.0
  c_I: 1.0
  schedule: [1, 1, 0.7, 0.7, 0.7, 0.7, 1, 1, 1, 1]  # the contact allowed in each part of T
  T: 50.0
  discount_rate: 0.0
