"""Measuring noise, and making it white and of unit variance for the denoisers."""
