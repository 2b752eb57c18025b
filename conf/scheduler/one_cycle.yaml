_target_: torch.optim.lr_scheduler.OneCycleLR
interval: step
length: total_steps
max_lr: ${optimizer.lr}
