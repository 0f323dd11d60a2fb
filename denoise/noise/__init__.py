"""Estimating the noise in an image, and the transforms that make it white and uniform."""
