# @package _global_
defaults:
  - override /terminal_cost: linear

model:
  _target_: mfgflow.games.BeachBar
  n: 10
  noise: 0.25
  smooth: 0.5  # at 0 the equilibria are mixed, and each takes seconds
  T: 2.0
  discount_rate: 0.0
