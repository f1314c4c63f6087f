"""Learns step sizes with Algorithm 1, from slopes. Nothing here knows a direction."""
