"""Regression models, and effects by regression."""
