# @package _global_
defaults:
  - override /terminal_cost: infection

model:
  _target_: mfgflow.games.Epidemic
  infection_rate: 1.0
  recovery_rate: 0.3
  infection_cost: 1.0
  distancing_cost: 4.0
  T: 10.0
  discount_rate: 0.0
