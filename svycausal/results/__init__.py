"""Frozen results, inference on them, and the tables and plots drawn from them."""
