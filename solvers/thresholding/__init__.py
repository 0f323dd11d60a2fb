"""Solvers of min ‖b − Ax‖ with ‖x‖₀ ≤ k, by hard thresholding."""
