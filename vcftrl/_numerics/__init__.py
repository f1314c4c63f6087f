"""Pytrees, floating point and argument checks. Nothing here knows an algorithm."""
