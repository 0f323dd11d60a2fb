"""Trains the noise estimator's network on simulated noise. See docs/training.md."""
