# @package _global_
defaults:
  - override /terminal_cost: infection

model:
  _target_: mfgflow.games.SIS
  beta: 0.81
  gamma: 0.3
  k: 0.5
  smooth: 0.0
  T: 50.0
  discount_rate: 0.0
