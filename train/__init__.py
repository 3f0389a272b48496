"""Training and experiments, with Lightning and Hydra."""
