"""Picard iteration: u from a guess of mu, mu from u, and a new guess.

`loop` is that iteration, and `updates` has the rules for the new guess. `relaxation` solves each of
the two equations on a mesh, by passes whose linear equations are in `linear`. `method` runs the
loop in rounds, and refines the mesh between them. `pooled` makes the few passes of a prediction.
"""
