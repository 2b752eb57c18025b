# equivariant where the family is symmetric, graph for games on a graph or a grid, moments for
# the large grids that graph does not suit, and else basis.
defaults:
  - basis

_target_: mfgflow.networks.best_for
