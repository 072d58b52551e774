"""Estimands, score and outcome models, weights and balance, which the methods share."""
