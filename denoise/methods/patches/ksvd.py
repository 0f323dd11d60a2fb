"""Learning a dictionary from the noisy image itself, by K-SVD."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import solvers
from denoise.methods.patches.coders import MAX_SNR, NOISE_GAIN, coding_options
from denoise.methods.patches.dct import PATCH, dct_dictionary
from imaging.files.picture import Array
from solvers.runtime import serial_blas

# Each round codes every training patch once. Past ten, the atoms barely move.
_ROUNDS = 10
# An atom that fewer patches use would only learn their noise.
_MIN_USERS = 4
# Per plane. More train better atoms, and take longer.
_MAX_PATCHES = 90_000


def training_patches(planes: Array) -> Array:
    """Patches from all over (planes, H, W), one per row."""
    stride = int(np.sqrt(planes[0].size / _MAX_PATCHES)) + 1
    windows = sliding_window_view(planes, (PATCH, PATCH), axis=(1, 2))
    return windows[:, ::stride, ::stride].reshape(-1, PATCH**2)


def learn_atoms(patches: Array, solver: str, n_jobs: int | None) -> solvers.Dictionary:
    """Fit atoms to patches of unit noise, one per row, starting from the DCT.

    Rounds alternate coding with an update of each atom and its weights, by one step of the power
    method on what the other atoms leave (Aharon, Elad and Bruckstein, 2006; Rubinstein, 2008).
    """
    patches = patches - patches.mean(axis=1, keepdims=True)
    powers = np.mean(patches**2, axis=1)
    patches = patches[(powers > NOISE_GAIN**2) & (powers <= MAX_SNR**2)]
    atoms = dct_dictionary().by_atom.copy()
    options = coding_options(solver, patches.shape[1])
    for _ in range(_ROUNDS):
        result = solvers.solve(atoms.T.copy(), patches.T, method=solver, n_jobs=n_jobs, **options)
        codes = result.sparse.tocsr()
        with serial_blas():
            _update(atoms, codes.indptr, codes.indices, codes.data, patches - codes.T @ atoms)
    dictionary = solvers.Dictionary(atoms.T)
    dictionary.build_gram(1)
    return dictionary


def _update(atoms: Array, starts: Array, users: Array, weights: Array, residuals: Array) -> None:
    for atom, start, end in zip(atoms, starts[:-1], starts[1:], strict=True):
        if end - start < _MIN_USERS:
            continue
        unexplained = residuals[users[start:end]] + np.outer(weights[start:end], atom)
        direction = weights[start:end] @ unexplained
        if norm := np.linalg.norm(direction):
            atom[:] = direction / norm
            residuals[users[start:end]] = unexplained - np.outer(unexplained @ atom, atom)
