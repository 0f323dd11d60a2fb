"""Where atoms come from: random signals at first, and badly fitted ones later. Atoms are rows."""

import numpy as np

from solvers.core.checks import Array

# Atoms with a larger cosine than this are duplicates, as in the K-SVD authors' own toolbox.
_MAX_COHERENCE = 0.99


def initial_atoms(signals: Array, n_atoms: int, rng: np.random.Generator) -> Array:
    """Random signals at unit norm, and random directions where those run out."""
    atoms = rng.standard_normal((n_atoms, signals.shape[1])).astype(signals.dtype)
    chosen = rng.permutation(np.flatnonzero(signals.any(axis=1)))[:n_atoms]
    atoms[: len(chosen)] = signals[chosen]
    return unit_rows(atoms)


def unit_rows(rows: Array) -> Array:
    scaled = rows / np.abs(rows).max(axis=1, keepdims=True)  # so that no square underflows
    return np.ascontiguousarray(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))


def replace_atoms(atoms: Array, is_unused: Array, residuals: Array) -> Array:
    """Turn unused and duplicate atoms into the largest residuals, and return their indices."""
    is_duplicate = (np.abs(np.tril(atoms @ atoms.T, -1)) > _MAX_COHERENCE).any(axis=1)
    errors = np.einsum("ij,ij->i", residuals, residuals)
    replaced = np.flatnonzero(is_unused | is_duplicate)[: np.count_nonzero(errors)]
    if replaced.size:
        atoms[replaced] = unit_rows(residuals[np.argsort(-errors)[: len(replaced)]])
    return replaced
