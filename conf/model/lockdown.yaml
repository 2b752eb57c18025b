# @package _global_
defaults:
  - override /terminal_cost: infection

model:
  _target_: mfgflow.games.Lockdown
  beta: 0.25
  gamma: 0.1
  c: 10.0
  c_I: 1.0
  level: 0.7
  start: 10.0
  end: 30.0
  T: 50.0
  discount_rate: 0.0
