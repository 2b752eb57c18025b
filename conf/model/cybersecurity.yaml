# @package _global_
defaults:
  - override /terminal_cost: infection

model:
  # The paper gives no values for these constants; see docs/games.md.
  _target_: mfgflow.games.Cybersecurity
  beta_UU: 0.3
  beta_UD: 0.4
  beta_DU: 0.3
  beta_DD: 0.4
  v_H: 0.6
  rho: 0.8
  q_rec_D: 0.5
  q_rec_U: 0.4
  q_inf_D: 0.4
  q_inf_U: 0.3
  k_D: 0.3
  k_I: 0.5
  T: 10.0
  discount_rate: 0.0
