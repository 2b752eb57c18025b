defaults:
  - mlp

_target_: mfgflow.networks.FixedGrid
body: mlp  # or resnet
steps: ${oc.select:solver.steps,100}
