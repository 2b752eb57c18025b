# @package _global_
defaults:
  - override /terminal_cost: conformity

model:
  _target_: mfgflow.games.Herding
  T: 2.0
  discount_rate: 0.0
