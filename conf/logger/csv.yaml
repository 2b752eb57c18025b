# history.csv and metrics.json in the run folder, and nothing else.
_target_: mfgflow.training.tracking.Tracker
