# Needs the `tensorboard` extra. Writes into tensorboard/ of the run folder.
_target_: lightning.pytorch.loggers.TensorBoardLogger
name: tensorboard
default_hp_metric: false
