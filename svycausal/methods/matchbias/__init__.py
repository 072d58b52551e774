"""Regression on a hot-deck imputed outcome (Bollinger and Hirsch 2005)."""
