# @package _global_
# Adam on minibatches, then a second-order (BFGS) phase on the full batch.
optimizer:
  _target_: torch.optim.Adam
  lr: 3.0e-3
  weight_decay: 0.0
  finish:
    share: 0.75        # of the epochs
    iterations: auto   # in each of those epochs: 16, and 40 where u changes fast, as with data.adaptive
    dense_limit: 4000  # networks with more weights take L-BFGS in place of BFGS

trainer:
  max_epochs: 120
