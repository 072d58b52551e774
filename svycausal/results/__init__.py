"""What the methods return: numbers and records, described when asked."""
