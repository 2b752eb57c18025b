# @package _global_
defaults:
  - override /model: cybersecurity
  - override /network: basis
  - override /optimizer: adam_bfgs
