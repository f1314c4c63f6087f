"""Parameter-free FTRL with rescaled gradients, as Optax transformations."""
