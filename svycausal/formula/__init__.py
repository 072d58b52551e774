"""R's spellings, and the one road from a formula to an analysis sample."""
