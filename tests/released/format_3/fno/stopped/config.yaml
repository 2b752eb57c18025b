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
  _target_: mfgflow.games.Linear
  low: -0.6
  high: 0.6
model:
  _target_: mfgflow.games.Crowd
  n: 5
  dims: 2
  nu: 0.05
  congestion: 1.0
  potential: []
  walls: true
  obstacles: []
  exits: []
  T: 0.1
  discount_rate: 0.0
solver:
  update: auto
  damping: 0.0
  tolerance: null
  max_iterations: 1000
  _target_: mfgflow.solver.Accurate
  accuracy: 1.0e-06
data:
  n_samples: 20
  held_out: 0.2
  n_test: 8
  n_corners: 2
  batch_size: 8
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
  workers: 1
network:
  _target_: mfgflow.networks.Fourier
  width: 4
  depth: 2
  activation: gelu
  modes: 8
  times: 9
  components: 24
  outputs: 24
  affine_first: true
trainer:
  max_epochs: 12
  accelerator: auto
  devices: 1
  num_nodes: 1
  strategy: auto
  check_val_every_n_epoch: 1
  gradient_clip_val: null
  early_stopping: null
  checkpoint_seconds: 0
  enable_progress_bar: true
  threads: 1
optimizer:
  _target_: torch.optim.Adam
  lr: 0.003
  weight_decay: 0.0
  finish:
    share: 0.25
    iterations: 2
    dense_limit: 0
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
