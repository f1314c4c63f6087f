"""Turns gradients into updates of about unit size. Nothing here knows a rate."""
