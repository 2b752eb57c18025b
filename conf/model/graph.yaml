# @package _global_
defaults:
  - override /terminal_cost: linear_congestion

model:
  _target_: mfgflow.games.build_graph
  layout: ring  # a ring of `nodes`, or a grid of `rows` by `columns`
  nodes: 8
  rows: 3
  columns: 3
  edges: null   # an edge-list file, which takes the place of the layout
  directed: false
  b: 1.0
  congestion: 1.0
  base_rate: 1.0
  min_rate: 0.0
  max_rate: 3.0
  T: 1.0
  discount_rate: 0.0
