"""b − Ax for packed codes, in float64 whatever the dictionary is."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.codes import Codes, dense_codes, sum_by_signal
from solvers.core.dictionary import Dictionary
from solvers.core.products import SMALL_FLOPS
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel

# From this fraction of the atoms on, a code is multiplied faster as a dense one.
_DENSE_FRACTION = 0.4


class Residuals(NamedTuple):
    """One entry per signal."""

    vectors: Array  # r = b − Ax, if they were asked for
    norms: Array
    overlaps: Array  # rᵀAx
    sizes: Array  # of the code over unit atoms, which sets how far its rounding moves Ax


def compute_residuals(
    dictionary: Dictionary, signals: Array, codes: Codes, vectors: bool
) -> Residuals:
    weights, (p, n) = codes.weights.astype(np.float64, copy=False), signals.shape
    m, has_few_entries = dictionary.shape[1], p * n * dictionary.shape[1] <= SMALL_FLOPS
    is_dense = len(weights) > _DENSE_FRACTION * m * p and not has_few_entries
    if is_dense or not dictionary._is_stored:
        fits = dictionary._precise._synthesize(dense_codes(codes._replace(weights=weights), m))
    elif (
        has_few_entries or dictionary.matrix.flags.f_contiguous or (p > 1 and dictionary._is_small)
    ):
        rows, sums = np.empty((p if vectors else 1, n)), np.empty((3, p))
        code = codes.starts, codes.atoms, weights
        _subtract(dictionary._by_atom, dictionary.norms, read_only(signals), *code, rows, sums)
        return Residuals(rows, sums[0], sums[1], sums[2])
    else:
        parts = (slice(*ends) for ends in pairwise(codes.starts))
        fits = np.array([weights[part] @ dictionary._atoms(codes.atoms[part]) for part in parts])
    rows = signals - fits
    sizes = np.sqrt(sum_by_signal(codes, (weights * dictionary.norms[codes.atoms]) ** 2))
    return Residuals(rows, np.sqrt(np.vecdot(rows, rows)), np.vecdot(rows, fits), sizes)


def weighted_l1_norms(codes: Codes, lam: Array) -> Array:
    """Σ lam·|x| for each code."""
    norms = np.zeros(len(codes.stops))
    _add_penalties(codes.starts, codes.atoms, codes.weights, lam, norms)
    return norms


@kernel
def _add_penalties(starts: Array, atoms: Array, weights: Array, lam: Array, sums: Array) -> None:
    for i in range(sums.size):
        for entry in range(starts[i], starts[i + 1]):
            sums[i] += lam[atoms[entry]] * abs(weights[entry])


@kernel
def _subtract(
    by_atom: Array,
    norms: Array,
    signals: Array,
    starts: Array,
    atoms: Array,
    weights: Array,
    rows: Array,
    sums: Array,
) -> None:
    """`rows` has room for every residual, or for one at a time."""
    for i in range(len(signals)):
        signal, row = signals[i], rows[min(i, len(rows) - 1)]
        support, x = atoms[starts[i] : starts[i + 1]], weights[starts[i] : starts[i + 1]]
        for j in range(row.size):
            row[j] = signal[j]
        add_rows(row, -1.0, by_atom, support, x)
        squared_norm = overlap = size = 0.0
        for j in range(row.size):
            squared_norm += row[j] * row[j]
            overlap += row[j] * (signal[j] - row[j])
        for j in range(x.size):
            size += (x[j] * norms[support[j]]) ** 2
        sums[0, i], sums[1, i], sums[2, i] = math.sqrt(squared_norm), overlap, math.sqrt(size)
