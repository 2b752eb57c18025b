# @package _global_
defaults:
  - /experiment/paper/shared/recipe
  - override /model: quadratic
  - override /solver: euler
  - override /network: fixed_grid
  - override /optimizer: adam
  - override /loss: mse

model:
  d: 3
data:
  n_samples: 4000
trainer:
  max_epochs: 1000
