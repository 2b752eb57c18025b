_target_: mfgflow.training.tracking.WandbTracker
project: mfgflow
entity: null
group: null  # by default the name of the sweep's folder, or of the run's
name: null   # by default the swept values, or the name of the run's folder
tags: []
mode: auto   # online if there is a key and WANDB_MODE allows it, else offline
timeout: 20  # seconds to wait for W&B before logging offline
