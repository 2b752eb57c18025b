# @package _global_
defaults:
  - override /terminal_cost: linear_congestion

model:
  _target_: mfgflow.games.build_graph
  layout: null         # ring or grid; by default a grid if rows or columns are set
  nodes: null          # of the ring, 8 by default
  rows: null           # of the grid, 3 by default
  columns: null
  edges: null          # a graph file, which takes the place of the layout
  directed: null       # by default as the file says, or else false
  weights: null        # what the file's weights mean: rate, length, count or ignore
  weight_column: null  # which column holds them, if there are several
  weight_scale: null   # the unit of the weights, or auto for their median
  min_length: null     # shorter edges get this length; a length of 0 needs that
  positions: null      # a file of the nodes' coordinates, if the graph file has none
  header: null         # whether the file's first row is a header, where that is unclear
  format: null         # whether a table holds edges or a matrix; likewise
  node_columns: null   # the two columns with an edge's ends, such as [from,to]; likewise
  encoding: null       # of the files, if it is neither Unicode nor Windows-1252
  b: 1.0
  congestion: 1.0
  base_rate: 1.0
  min_rate: 0.0
  max_rate: 3.0
  T: 1.0
  discount_rate: 0.0
