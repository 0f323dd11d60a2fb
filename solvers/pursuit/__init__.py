"""Basis pursuit: the least ‖x‖₁ with Ax = b."""
