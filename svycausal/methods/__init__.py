"""One module or folder for each `svy_*` function."""
