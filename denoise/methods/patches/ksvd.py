"""Learning a dictionary from the noisy image itself, by K-SVD."""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import solvers
from denoise.methods.patches.coders import MAX_SNR, NOISE_GAIN, coding_options
from denoise.methods.patches.dct import PATCH, dct_dictionary
from imaging.files.picture import Array

# Each pass codes every training patch once. Past ten, the atoms barely move.
_N_PASSES = 10
# Per plane. More train better atoms, and take longer.
_MAX_PATCHES = 90_000


def training_patches(planes: Array) -> Array:
    """Patches from all over (planes, H, W), one per row."""
    stride = int(np.sqrt(planes[0].size / _MAX_PATCHES)) + 1
    windows = sliding_window_view(planes, (PATCH, PATCH), axis=(1, 2))
    return windows[:, ::stride, ::stride].reshape(-1, PATCH**2)


def learn_atoms(patches: Array, solver: str, n_jobs: int | None) -> solvers.Dictionary:
    """Fit atoms to patches of unit noise, one per row, starting from the DCT."""
    patches = patches - patches.mean(axis=1, keepdims=True)
    powers = np.mean(patches**2, axis=1)
    patches = patches[(powers > NOISE_GAIN**2) & (powers <= MAX_SNR**2)]
    atoms = dct_dictionary().matrix
    if len(patches):
        options = coding_options(solver, patches.shape[1])
        coder = partial(solvers.solve, method=solver, n_jobs=n_jobs, **options)
        atoms = solvers.learn_dictionary(
            patches.T, atoms.shape[1], coder=coder, init=atoms, n_passes=_N_PASSES
        ).atoms
    return solvers.Dictionary(np.asfortranarray(atoms))
