defaults:
  - mlp

_target_: mfgflow.networks.ResNet
dropout: 0.0
bottleneck: 1.0  # the width of the inner layers, as a share of the first and last
