# @package _global_
defaults:
  - override /terminal_cost: linear

model:
  _target_: mfgflow.games.Charging
  slope: 2.0
  T: 4.0
  discount_rate: 0.0
