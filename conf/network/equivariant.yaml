# One network shared by all states, for symmetric families.
defaults:
  - basis

_target_: mfgflow.networks.Equivariant
