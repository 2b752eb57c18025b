# @package _global_
defaults:
  - /experiment/paper/shared/recipe
  - override /model: cybersecurity
  - override /solver: euler
  - override /network: mlp
  - override /optimizer: adam
  - override /loss: mse

data:
  n_samples: 2000
trainer:
  max_epochs: 2000
