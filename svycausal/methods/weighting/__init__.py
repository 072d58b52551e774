"""Effects by weighting."""
