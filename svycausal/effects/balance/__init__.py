"""Covariate balance: its table, whole distributions, squares and products, and plots."""
