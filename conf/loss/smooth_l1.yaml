_target_: torch.nn.SmoothL1Loss
beta: 1.0
