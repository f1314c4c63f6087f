"""Small fits on real data, where the optimizers with a theorem meet their rivals."""
