# The Fourier neural operator, for games on a grid. Needs the `fno` extra.
_target_: mfgflow.networks.Fourier
width: 32       # channels
depth: 4        # Fourier layers
activation: gelu
modes: 16       # along each axis, counting both signs
times: 129      # this and the rest are as for network=basis
components: 24
outputs: 24
affine_first: true
