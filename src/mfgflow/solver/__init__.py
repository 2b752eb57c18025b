"""The equilibria of a batch of games: a backward equation for u and a forward one for mu.

`equations` states the two, and `equilibrium` has the public calls. `Euler` is the paper's scheme.
The default solver, `Accurate`, goes as follows.

1. Time is cut into a few elements, on each of which u and mu are polynomials (`time.elements`,
   `time.mesh`). The first mesh is graded towards both ends, and cut at the game's breaks.
2. Picard iteration solves backward for u and forward for mu, for all games at once (`picard`).
3. After a round of that, each element's error is estimated, and each game's mesh is refined where
   it is too large (`time.refinement`). A game ends once its residual and its errors are small.
4. A game on which iteration stalls, or whose rates are too stiff for it, goes to Newton's method
   (`newton`). That takes one game at a time, with a dense, a banded or a sparse linear solve.
5. The games are surveyed along their solutions, and solved again if that shows anything new.

`adjoint` gives a solution's gradients, with `gradient_checks` and `empty_states` to keep them
right. `response` gives the flow and the exploitability of any u.
`search` looks for several equilibria, `planner` for the social optimum, whose cost is in `welfare`,
and `steady` for steady states. `field` solves for the master field. `caveats` warns of the floors
and caps that act on an answer. Arrays are (states, games, times) throughout.
"""

from mfgflow.solver.accurate import Accurate
from mfgflow.solver.base import Solution, Solver
from mfgflow.solver.equilibrium import equilibria, solve
from mfgflow.solver.euler import Euler

__all__ = ["Accurate", "Euler", "Solution", "Solver", "equilibria", "solve"]
