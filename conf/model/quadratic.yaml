# @package _global_
defaults:
  - override /terminal_cost: linear_congestion

model:
  _target_: mfgflow.games.Quadratic
  d: 3
  b: 4.0
  congestion: 1.0  # below zero, players seek crowds
  T: 1.0
  discount_rate: 0.0
