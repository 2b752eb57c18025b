"""The best control of a game that gives only its rates and costs, and a box for the control.

In each state, the pre-Hamiltonian is minimised over the controls that belong to that state.
`structure` finds out what shape it has, and `search` then takes the cheapest way that is safe:

| the pre-Hamiltonian is | the way |
| --- | --- |
| convex in each control on its own | the roots of its slopes, by the secant method (`roots`) |
| convex in controls that are coupled | Newton's method, and sweeps over single controls |
| not convex | a grid that brackets its wells and its jumps (`wells`) |

Finite actions need no search: `action_table` lists them, and compares them all.
"""

from mfgflow.model.minimiser.objective import FAR, Objective
from mfgflow.model.minimiser.search import Minimiser, minimise_once
from mfgflow.model.minimiser.structure import Structure, find_owners, find_structure, ranks

__all__ = [
    "FAR",
    "Minimiser",
    "Objective",
    "Structure",
    "find_owners",
    "find_structure",
    "minimise_once",
    "ranks",
]
