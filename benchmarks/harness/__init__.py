"""Trains a workload with a method, tunes the rivals, and keeps the runs."""
