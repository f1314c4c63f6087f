"""Benchmarks of vcftrl, run as modules from the repository root."""
