"""Baselines whose codes are not sparse."""
