_target_: torch.optim.lr_scheduler.CosineAnnealingLR
interval: epoch  # or step
length: T_max    # the argument that is given the run's number of epochs or steps
eta_min: 0.0
