_target_: torch.optim.lr_scheduler.ConstantLR
interval: epoch
length: total_iters
factor: 1.0
