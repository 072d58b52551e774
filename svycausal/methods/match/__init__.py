"""Matching for population effects (Lenis, Nguyen, Dong and Stuart 2019)."""
