"""What wraps or reads any optimizer, knowing nothing of how it lays out its state."""
