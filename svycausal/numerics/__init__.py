"""Arrays in, arrays out: nothing here knows about formulas or survey designs."""
