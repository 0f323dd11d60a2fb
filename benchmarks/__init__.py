"""Comparisons with peers, and the papers' experiments: `python -m benchmarks --help`."""
