"""Training: `train`, the LightningModule, and the parts of a recipe."""

from mfgflow.training.recipe import Finish, Schedule

__all__ = ["Finish", "Schedule"]
