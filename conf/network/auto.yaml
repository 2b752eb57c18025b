# equivariant where the family is symmetric, and basis elsewhere.
defaults:
  - basis

_target_: mfgflow.networks.best_for
