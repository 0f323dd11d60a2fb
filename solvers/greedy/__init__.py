"""Solvers that change the support by one atom a step."""
