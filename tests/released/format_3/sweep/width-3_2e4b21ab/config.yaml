seed: 0
target: auto
planner: false
vary: {}
callbacks: {}
init: null
resume: null
rerun: null
trust: []
check_game: true
terminal_cost:
  _target_: mfgflow.games.Infection
  low: 0.0
  high: 10.0
model:
  _target_: mfgflow.games.Epidemic
  infection_rate: 1.0
  recovery_rate: 0.3
  infection_cost: 1.0
  distancing_cost: 4.0
  T: 1
  discount_rate: 0.0
solver:
  update: auto
  damping: 0.0
  tolerance: null
  max_iterations: 1000
  _target_: mfgflow.solver.Accurate
  accuracy: 1.0e-06
data:
  n_samples: 40
  held_out: 0.2
  n_test: null
  n_corners: null
  batch_size: 64
  labels: auto
  points: 8
  times: 101
  edge_share: 0.2
  adaptive: auto
  eta_weights: null
  smoothness: null
  start_times: 33
  seed: 0
  max_unconverged: 0.05
  check_uniqueness: true
  cache_dir: null
  workers: auto
network:
  _target_: mfgflow.networks.best_for
  width: 3
  depth: auto
  activation: silu
  times: 129
  components: 48
  outputs: 256
  affine_first: true
trainer:
  max_epochs: 4
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  check_val_every_n_epoch: 1
  gradient_clip_val: null
  early_stopping: null
  checkpoint_seconds: 2.0
  enable_progress_bar: true
  threads: 1
optimizer:
  _target_: torch.optim.Adam
  lr: 0.003
  weight_decay: 0.0
  finish:
    share: 0.75
    iterations: auto
    dense_limit: 4000
scheduler:
  _target_: torch.optim.lr_scheduler.CosineAnnealingLR
  interval: epoch
  length: T_max
  eta_min: 0.0
loss:
  _target_: torch.nn.MSELoss
logger:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv
