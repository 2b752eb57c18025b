# @package _global_
defaults:
  - override /model: quadratic
  - override /network: equivariant
  - override /optimizer: adam_bfgs
