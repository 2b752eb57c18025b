# @package _global_
defaults:
  - override /model: epidemic
  - override /network: basis
  - override /optimizer: adam_bfgs
