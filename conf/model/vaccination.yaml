# @package _global_
defaults:
  - override /terminal_cost: unit_infection

model:
  _target_: mfgflow.games.Vaccination
  gamma: 73.0
  rho: 36.5
  theta: 10.0
  c_I: 36.5
  c_V: 0.5
  T: 0.3
  discount_rate: 0.0
