"""Table 1: the groups described side by side."""
