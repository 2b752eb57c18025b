"""The Hydra configs, installed as `mfgflow.conf`."""
