"""The concentration index, its decomposition and its curve."""
