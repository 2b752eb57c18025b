"""A game as mfgflow calls it, and batches and families of such games.

| module | job |
| --- | --- |
| `model` | `Model`, which owns all that mfgflow knows about a game |
| `snapshot` | the game at given times, which is what `Model.at` gives |
| `actions`, `aggregates` | that snapshot for a game with finite actions, and for one that takes q |
| `solvable` | what a planner and an aggregate need of a game |
| `captured`, `differences` | the tensors that a game reads by itself; the check of its slopes |
| `inspection`, `traits`, `breaks` | what trials of the game on `probes` and along flows show |
| `minimiser` | the best control of a game that gives no closed form |
| `checker`, `optimality`, `devices` | the faults of a game, told to its author |
| `problem` | a batch of fully specified games, as the solver takes it |
| `domain`, `varied`, `family` | a family's inputs, its constants that vary, and drawing games |
"""
