"""Scores, trimming, adjustment and balance, shared by the propensity methods."""
