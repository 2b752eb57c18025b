"""The equilibria of a batch of games: a backward equation for u and a forward one for mu.

`equations` states the two, for players and for a planner, and `equilibrium` has the public calls.
`Euler` is the paper's scheme. The default solver, `Accurate`, cuts time into elements on which u
and mu are polynomials (`time`), and refines them for each game. It has three methods.

- Picard iteration solves backward for u and forward for mu, for all games at once (`picard`). It is
  cheap unless the games are stiff or strongly coupled.
- Newton's method solves both equations together, for one game at a time (`newton`). Its linear
  solves are dense or by GMRES.
- The barrier path is Newton's method with the control as a further unknown, behind a barrier that
  is lowered to nothing. It serves bang-bang controls, and is how mixed equilibria are found.

`Accurate.methods` is the one place that puts those in order, by the costs in `work`. Each method
takes the games that the earlier ones left (`method`), and a `Solution` names the one that solved
each game. The games are then tried along their solutions, and solved again if that shows anything
new.

`adjoint` gives a solution's gradients, with `gradient_checks` and `empty_states` to keep them
right. `response` gives the flow and the exploitability of any u, and `quick` does so for less.
`search` solves games from several starts. With it, `several` lists a game's equilibria, `planner`
finds the social optimum, whose cost is in `welfare`, and `steady` finds steady states.
`field` solves for the master field. `caveats` warns of the floors and caps that act on an answer.
Arrays are (states, games, times) throughout.
"""

from mfgflow.solver.accurate import Accurate
from mfgflow.solver.base import Solver
from mfgflow.solver.equilibrium import equilibria, solve
from mfgflow.solver.euler import Euler
from mfgflow.solver.solution import Solution

__all__ = ["Accurate", "Euler", "Solution", "Solver", "equilibria", "solve"]
