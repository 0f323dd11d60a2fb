"""The published protocols, and the damage that they do to probes."""
