"""The manual's tables and picture."""
