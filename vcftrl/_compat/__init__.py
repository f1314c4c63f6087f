"""Opens what earlier releases saved. Nothing else in the package depends on it."""
