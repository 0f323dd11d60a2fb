"""The overcomplete DCT dictionary."""

import functools

import numpy as np

from imaging.files.picture import Array
from solvers import Dictionary
from solvers.kernel_api import LANES, aligned_empty, kernel, load, splat_at, store

PATCH = 8
_FREQUENCIES = LANES


@functools.cache
def dct_dictionary() -> Dictionary:
    """256 unit atoms for 8×8 patches: the products of 16 cosines down and 16 across.

    Examples
    --------
    >>> dct_dictionary().shape
    (64, 256)
    """
    return _Separable()


class _Separable(Dictionary):
    """Aᵀr takes a fifth of the work when each atom is a column times a row."""

    def __init__(self) -> None:
        waves = np.cos(np.outer(np.arange(PATCH), np.arange(_FREQUENCIES)) * np.pi / _FREQUENCIES)
        waves[:, 1:] -= waves[:, 1:].mean(axis=0)
        self._waves = (waves / np.linalg.norm(waves, axis=0)).astype(np.float32)
        super().__init__(np.kron(self._waves, self._waves))
        self._build_gram(1)

    def _correlate(self, signals: Array) -> Array:
        correlations = aligned_empty((len(signals), self.shape[1]), np.float32)
        _correlate(self._waves, np.ascontiguousarray(signals, np.float32), correlations)
        return correlations


@kernel
def _correlate(waves: Array, patches: Array, out: Array) -> None:
    for i in range(len(patches)):
        for row in range(PATCH):  # across each row, parked in the output
            sums = splat_at(patches, i, row * PATCH) * load(waves, 0, 0)
            for k in range(1, PATCH):
                sums += splat_at(patches, i, row * PATCH + k) * load(waves, k, 0)
            store(out, i, row * LANES, sums)
        rows = (
            load(out, i, 0), load(out, i, 16), load(out, i, 32), load(out, i, 48),
            load(out, i, 64), load(out, i, 80), load(out, i, 96), load(out, i, 112),
        )  # fmt: skip
        for frequency in range(_FREQUENCIES):  # then down the columns
            sums = splat_at(waves, 0, frequency) * rows[0]
            for k in range(1, PATCH):
                sums += splat_at(waves, k, frequency) * rows[k]
            store(out, i, frequency * LANES, sums)
