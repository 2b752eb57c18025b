"""The loggers under the names that configs of format 1 give them."""

from lightning.pytorch.loggers import CSVLogger as Tracker

from mfgflow.training.loggers import WandbLogger as WandbTracker

__all__ = ["Tracker", "WandbTracker"]
