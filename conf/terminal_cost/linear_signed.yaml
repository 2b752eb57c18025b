# As linear, with each kappa(x) from -0.6 to 0.6
defaults:
  - linear
  - _self_

low: -0.6
high: 0.6
