"""Means, totals and quantiles."""
