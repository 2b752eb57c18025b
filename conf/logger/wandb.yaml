# Any further argument of Lightning's WandbLogger or of wandb.init takes a plus.
_target_: mfgflow.training.loggers.WandbLogger
project: null  # by default $WANDB_PROJECT, or mfgflow
entity: null
group: null    # by default $WANDB_RUN_GROUP, or the name of the sweep's folder, or of the run's
name: null     # by default $WANDB_NAME, or the swept values, or the name of the run's folder
tags: []       # by default $WANDB_TAGS
mode: auto     # online if there is a key and WANDB_MODE allows it, else offline
timeout: 20    # seconds to wait for W&B before logging offline
