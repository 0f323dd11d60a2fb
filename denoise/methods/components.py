"""A pass over the principal components of a stack's frames.

Frames that repeat each other, as spectral bands and a still scene do, are mixtures of a few images.
Rotating the stack onto those leaves only noise in the other components, and the noise stays white.
The components are then denoised as the channels of one image.
"""

import numpy as np

from denoise.methods.passes import Pass, run_pass
from imaging.files.picture import Array


def run_component_pass(
    guide: Array,
    pilot: Array,
    source: Array,
    variances: Array,
    plan: Pass,
    shift: int,
    n_jobs: int | None,
) -> Array:
    """As `run_pass`. The components are those of the `guide`, which is the last estimate."""
    basis, shape = principal_axes(guide), source.shape

    def rotated(matrix: Array, planes: Array) -> Array:
        return (matrix @ planes.reshape(-1, shape[1], guide[0].size)).reshape(-1, 1, *shape[2:])

    components = rotated(basis, source)
    pilot = components if pilot is source else rotated(basis, pilot)
    guide, variances = rotated(basis[:1], guide)[0], rotated(basis**2, variances)
    estimate = run_pass(guide, pilot, components, variances, plan, shift, n_jobs)
    return rotated(basis.T, estimate).reshape(shape)


def principal_axes(pages: Array) -> Array:
    """Orthonormal mixtures of the pages, as rows, in order of falling variance."""
    rows = pages.reshape(len(pages), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(
        np.linalg.eigh((rows @ rows.T).astype(float))[1].T[::-1], np.float32
    )
