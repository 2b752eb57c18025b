"""Newton's method for one game, where Picard iteration is slow or fails.

| module | job |
| --- | --- |
| `system` | the discrete equations R(z) = 0 of u and mu together, and their errors |
| `linear` | what solves for a Newton step; the next three implement it |
| `sparse` | GMRES, for many states and a continuous control |
| `condensed`, `banded` | elimination, for a few states, and for bang-bang games with short jumps |
| `differences` | the Jacobian of the game, which those two need |
| `corrector` | damped Newton steps on a mesh, and refining that mesh |
| `box`, `barrier` | controls and mixed strategies as unknowns, and their interior-point method |
| `verification` | the error of the whole solution, from a mesh with halved elements |
| `continuation` | the way to a solution: from a neighbour, from a guess, or from a shorter game |
| `barrier_path` | that way behind a barrier, whose weight is lowered to next to nothing |
| `method` | `Newton` and `Barrier`, which take those ways for each game of a batch |
"""
