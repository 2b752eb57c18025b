defaults:
  - games
  - _self_
  - terminal_cost: linear
  - model: quadratic
  - solver: accurate

vary: {}  # constants that the input must have a column for; any other may have one too
check_game: true
