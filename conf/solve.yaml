defaults:
  - games
  - _self_
  - terminal_cost: linear
  - model: quadratic
  - solver: accurate

vary: {}  # constants that the input must have a column for; any other may have one too
check_game: true
planner: false     # true gives the social optimum, and sets it beside the equilibrium
stationary: false  # true gives the steady state, which needs no eta and no kappa
start: null        # a first guess of mu, such as [0,1], which picks among several equilibria
equilibria: false  # true searches for all equilibria of one game
starts: null       # the first guesses of that search; 24 by default
