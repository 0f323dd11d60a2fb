"""Sparsight beside what people use today, and beside its own targets."""
