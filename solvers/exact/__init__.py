"""Slow and sure methods, in float64 on a QR factorisation, for answers that fail their check."""
