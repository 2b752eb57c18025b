defaults:
  - operator
  - games
  - _self_

mu: true              # false gives u alone, which needs no game
exploitability: true  # given along with mu
