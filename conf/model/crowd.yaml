# @package _global_
defaults:
  - override /terminal_cost: linear_signed

model:
  _target_: mfgflow.games.Crowd
  n: 64
  dims: 1
  nu: 0.05
  congestion: 1.0
  potential: []  # a cost for each state; by default 2 cos(2 pi x) for each axis, or 1 with exits
  walls: false
  obstacles: []  # intervals such as [[0.4,0.6]], or rectangles such as [[[0.4,0.6],[0,0.7]]]
  exits: []      # regions of the same form, in which players stay and pay nothing
  T: 1.0
  discount_rate: 0.0
