"""The one pipeline that every method runs through."""
