"""Fairlie's decomposition of a gap in a binary outcome."""
