# @package _global_
defaults:
  - /experiment/paper/shared/recipe
  - override /model: quadratic
  - override /solver: euler
  - override /network: resnet
  - override /optimizer: adamw
  - override /loss: smooth_l1

model:
  d: 10
data:
  n_samples: 10000
trainer:
  max_epochs: 500
network:
  width: 128
  bottleneck: 0.5  # 128, 64, 64, 128
  dropout: 0.05
optimizer:
  lr: 1.0e-4
