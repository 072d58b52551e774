"""`svy_subgroups`: one analysis overall, and in the levels of several variables."""
