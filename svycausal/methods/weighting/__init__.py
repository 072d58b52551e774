"""Model-based direct adjustment and inverse probability weighting (Rosenbaum 1987)."""
