"""All that knows Hydra: composing, instantiating, saved configs, and sweeps."""
