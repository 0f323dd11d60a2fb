"""The polishers: exact methods in float64 on a QR factorisation, for codes that fail to verify."""
