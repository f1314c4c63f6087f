"""The ready-made optimizers: each is a direction handed to `autotune`."""
