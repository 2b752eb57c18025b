# @package _global_
defaults:
  - /experiment/paper/shared/recipe
  - override /model: cybersecurity
  - override /solver: euler
  - override /network: fixed_grid
  - override /optimizer: adam
  - override /loss: mse

data:
  n_samples: 2000
trainer:
  max_epochs: 1000
solver:
  steps: 50
