"""Intervals, tests and contrasts."""
