# @package _global_
defaults:
  - override /terminal_cost: pension

model:
  _target_: mfgflow.games.Savings
  n: 100
  max_wealth: null  # the top of the grid, 30 by default
  switch: 0.11
  productivity: 1.0
  T: 50.0
  discount_rate: 0.05
