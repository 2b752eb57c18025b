# @package _global_
# The Fourier neural operator, for games on a grid. Needs the `fno` extra.
network:
  _target_: mfgflow.networks.Fourier
  width: 32       # channels
  depth: 4        # Fourier layers
  activation: gelu
  modes: 16       # along each axis, counting both signs
  times: 129      # this and the rest are as for network=basis
  components: 24
  outputs: 24
  affine_first: true

data:
  batch_size: 8   # It has few games, and needs many steps.
