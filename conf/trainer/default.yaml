# Any further argument of lightning.Trainer takes a plus, as in +trainer.precision=64.
max_epochs: 1000            # optimizer=adam_bfgs brings its own
accelerator: auto           # cpu or gpu; the solver runs there too
devices: 1                  # more than one is DDP
num_nodes: 1
strategy: auto
check_val_every_n_epoch: 1
gradient_clip_val: null
early_stopping: null        # stop this many epochs after the best held-out loss, and keep the best
checkpoint_seconds: 2.0
enable_progress_bar: true
threads: null               # by default the cores, shared among parallel jobs or ranks
