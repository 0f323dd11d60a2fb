"""The denoisers, which take planes of white noise; and inpainting, scales and tiles."""
