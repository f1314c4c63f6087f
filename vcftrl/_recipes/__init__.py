"""The optimizers for training models: directions, scaled by learned step sizes."""
