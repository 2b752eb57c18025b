defaults:
  - operator
  - games
  - _self_

mu: true              # false gives u alone, which needs no game; learned needs target=u_and_mu
exploitability: true  # given along with mu, and with it an estimate of the error in u
tolerance: null       # games whose estimated error is above it go to the solver
