# @package _global_
defaults:
  - override /terminal_cost: unit_infection  # a last audit, which fines the corrupt

model:
  _target_: mfgflow.games.Corruption
  lam: 1.0
  r: 1.0
  b: 0.2
  q_soc: 1.0
  q_inf: 0.5
  fine: 1.0
  w_H: 1.0
  w_C: 2.2
  w_R: 0.0
  T: 10.0
  discount_rate: 0.0
