"""Splitting a gap into what covariates explain and what they do not (Fairlie 2005)."""
