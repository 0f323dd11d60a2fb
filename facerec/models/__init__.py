"""Sparse-representation classifiers, with and without a model of occlusion."""
