"""The `facerec` command: its options, and what it prints and saves."""
