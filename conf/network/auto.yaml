# equivariant where the family is symmetric, graph for the built-in games on graphs, else basis.
defaults:
  - basis

_target_: mfgflow.networks.best_for
