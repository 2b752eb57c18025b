defaults:
  - operator
  - _self_

n_test: null     # by default, the run's own test games
seed: null
output: null     # a folder for the metrics and figures; the run itself is never changed
cache_dir: null
device: auto
