"""The commands, and what turns their Hydra configs into library calls."""
