"""Times and checks the optimizers on whatever backend JAX finds."""
