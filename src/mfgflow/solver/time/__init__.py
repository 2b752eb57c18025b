"""The discretisation in time, which Picard iteration and Newton's method share.

| module | job |
| --- | --- |
| `elements` | the discontinuous Galerkin method on one element |
| `mesh` | the elements of a horizon, with the values and the integrals on them |
| `paths` | solutions as functions of time |
| `refinement` | the first mesh, each element's error, and where to cut |
| `tracking`, `switches` | keeping edges on a control's switches, and how those move with the game |
| `scan` | finding all switches of a given u at once, for a prediction |
| `roughness` | the jumps and kinks whose movement a derivative would leave out |
| `norms` | how errors in u and mu are measured |
| `sweeps` | the linear equations of many states, by a sparse LU on each element |
| `small_masses` | tiny masses that grow, which need a relative accuracy |
"""
