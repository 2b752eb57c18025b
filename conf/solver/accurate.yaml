defaults:
  - shared/picard@_here_
  - _self_

_target_: mfgflow.solver.Accurate
accuracy: 1.0e-6  # bound on the estimated error of each time element
method: auto      # auto, picard or newton
