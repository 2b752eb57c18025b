# equivariant where the family is symmetric, graph for games on a graph or a grid, else basis.
defaults:
  - basis

_target_: mfgflow.networks.best_for
