# As basis, but it sees only the first moments of each function on a grid.
defaults:
  - basis

_target_: mfgflow.networks.Moments
degree: 4  # of the highest polynomial along each axis, or the highest frequency on a ring
outputs: 16
affine_first: false
