# As infection, for a game in which a whole illness costs 1
defaults:
  - infection
  - _self_

high: 1.0
