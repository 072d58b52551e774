"""Model-based direct adjustment (Rosenbaum 1987)."""
