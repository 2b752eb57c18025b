"""Steady states: both slopes of `solver.equations` are zero.

| module | job |
| --- | --- |
| `balance` | the equations of one game, with u eliminated, and their linearisation |
| `continuation` | the way to their solution from no guess |
| `direct` | least squares, for a small game on which that stalls |
| `limits`, `elimination` | the exact distribution of the chain, against which each answer is held |
| `stationary` | the public call, and the trials for other steady states |
"""
