# As infection, with kappa from 0 to 1
defaults:
  - infection
  - _self_

high: 1.0
