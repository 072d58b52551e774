"""Reading the files that agencies publish and people save."""
