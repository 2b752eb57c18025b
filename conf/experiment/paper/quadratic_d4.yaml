# @package _global_
defaults:
  - /experiment/paper/shared/recipe
  - override /model: quadratic
  - override /solver: euler
  - override /network: mlp
  - override /optimizer: adamw
  - override /loss: smooth_l1

model:
  d: 4
data:
  n_samples: 4000
trainer:
  max_epochs: 2000
