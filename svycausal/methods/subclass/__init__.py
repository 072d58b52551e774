"""Subclassification on the propensity score (Zanutto 2006)."""
