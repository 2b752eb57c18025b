# What both solvers share.
update: auto          # auto, constant, decaying or fictitious_play
damping: 0.0          # delta of constant and decaying; above 0, auto means constant
tolerance: null       # on the change of u and mu: 1e-7, or 1e-4 for fictitious play
max_iterations: 1000
