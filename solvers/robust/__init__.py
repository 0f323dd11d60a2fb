"""Models of a signal that holds gross errors."""
