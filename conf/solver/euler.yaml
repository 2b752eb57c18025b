defaults:
  - shared/picard@_here_
  - _self_

_target_: mfgflow.solver.Euler
steps: 100  # the paper's M
max_iterations: 200
