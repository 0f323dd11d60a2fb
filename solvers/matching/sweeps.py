"""Sweeps of coordinate descent over a pool of atoms, which are dense or sparse.

A sweep sets each coefficient in turn to its best value. The pool's atoms count as of unit norm.
Their `correlations` with the residual are those at the start of the master problem, and `change`
is what the sweeps have added to the fit since. Each later row of `iterates` is filled with a sweep
from the row before.
"""

import numpy as np

from solvers.core.checks import Array, read_only
from solvers.core.dictionary import Dictionary
from solvers.core.operators import SparseMatrix
from solvers.kernels.gram import add_rows
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import add_scaled, dot

# Room for dense atoms is this many times what is needed. More is reserved, and less is moved.
_ROOM_TO_GROW = 8


class SparsePool:
    def __init__(self, matrix: SparseMatrix, nonnegative: bool) -> None:
        self.matrix, self.nonnegative = matrix, nonnegative

    def hold(self, indices: Array) -> None:
        """Make these columns of the dictionary the pool."""
        self.atoms, self.norms = self.matrix.columns[:, indices], self.matrix.norms[indices]
        starts, rows = self.atoms.indptr.astype(np.int64), self.atoms.indices.astype(np.uint32)
        values = self.atoms.data / self.norms.repeat(np.diff(starts))
        self.entries = starts, rows, values, self.matrix.offsets[indices] / self.norms

    def synthesize(self, x: Array) -> Array:
        """Ax, over the atoms as they were given."""
        return self.matrix.centred(self.atoms @ x)

    def synthesize_change(self, x: Array) -> Array:
        return self.synthesize(x / self.norms)

    def sweep(self, correlations: Array, lam: Array, change: Array, iterates: Array) -> None:
        _sweep_sparse(*self.entries, correlations, lam, self.nonnegative, change, iterates)
        change[:] = self.matrix.centred(change)


class DensePool:
    """Sweeps read copies in float32, which halves their memory traffic.

    That costs no accuracy: they only find a change, and the next residual is computed in float64.
    An atom that is not contiguous in the matrix is copied for that too, when it is first held.
    """

    def __init__(self, dictionary: Dictionary, nonnegative: bool) -> None:
        n, m = dictionary.shape
        self.dictionary, self.nonnegative = dictionary, nonnegative
        self.is_contiguous = dictionary.matrix.flags.f_contiguous
        self.exact = dictionary._by_atom if self.is_contiguous else np.empty((0, n))
        self.units, self.used, self.row_of = np.empty((0, n), np.float32), 0, np.full(m, -1)

    def hold(self, indices: Array) -> None:
        """Make these columns of the dictionary the pool."""
        new = indices[self.row_of[indices] < 0]
        self.row_of[new] = np.arange(self.used, end := self.used + len(new))
        self.units = self._with_room(self.units, end)
        if not self.is_contiguous:
            self.exact = self._with_room(self.exact, end)
            self.exact[self.used : end] = self.dictionary._atoms(new)
        exact_row_of = np.arange(len(self.row_of)) if self.is_contiguous else self.row_of
        factors, out = self.dictionary._inverse_norms[new], self.units[self.used : end]
        _scale_rows(read_only(self.exact), exact_row_of[new], factors, out)
        self.rows, self.exact_rows, self.used = self.row_of[indices], exact_row_of[indices], end

    def _with_room(self, rows: Array, needed: int) -> Array:
        if needed <= len(rows):
            return rows
        larger = np.empty(
            (min(_ROOM_TO_GROW * needed, len(self.row_of)), rows.shape[1]), rows.dtype
        )
        larger[: self.used] = rows[: self.used]
        return larger

    def synthesize(self, x: Array) -> Array:
        """Ax, over the atoms as they were given."""
        return _combine(self.exact, self.exact_rows, x)

    def synthesize_change(self, x: Array) -> Array:
        return _combine(self.units, self.rows, x)

    def sweep(self, correlations: Array, lam: Array, change: Array, iterates: Array) -> None:
        _sweep_dense(self.units, self.rows, correlations, lam, self.nonnegative, change, iterates)


def _combine(atoms: Array, rows: Array, x: Array) -> Array:
    fit, used = np.zeros(atoms.shape[1], atoms.dtype), np.flatnonzero(x)
    _add_atoms(read_only(atoms), rows[used], x[used], fit)
    return fit


@step
def _soft_threshold(value: float, lam: float, nonnegative: bool) -> float:
    return max(value - lam, 0.0) + (0.0 if nonnegative else min(value + lam, 0.0))


@kernel
def _sweep_sparse(
    starts: Array,
    rows: Array,
    values: Array,
    offsets: Array,
    correlations: Array,
    lam: Array,
    nonnegative: bool,
    change: Array,
    iterates: Array,
) -> None:
    """For centred atoms, the true change is `change` less `shift` times the centre."""
    shift = 0.0
    for sweep in range(1, len(iterates)):
        for atom in range(lam.size):
            own = slice(starts[atom], starts[atom + 1])
            places, entries, old = rows[own], values[own], iterates[sweep - 1, atom]
            best = old + correlations[atom] + shift * offsets[atom]
            for i in range(places.size):
                best -= entries[i] * change[places[i]]
            iterates[sweep, atom] = new = _soft_threshold(best, lam[atom], nonnegative)
            if new != old:
                shift += (new - old) * offsets[atom]
                for i in range(places.size):
                    change[places[i]] += (new - old) * entries[i]


@kernel
def _sweep_dense(
    units: Array,
    rows: Array,
    correlations: Array,
    lam: Array,
    nonnegative: bool,
    change: Array,
    iterates: Array,
) -> None:
    """An atom's update of `change` waits for the next atom's product, to share its pass."""
    last, pending = change, 0.0
    for sweep in range(1, len(iterates)):
        for atom in range(lam.size):
            entries, old = units[rows[atom]], iterates[sweep - 1, atom]
            lost = _add_and_dot(change, pending, last, entries) if pending else dot(entries, change)
            new = _soft_threshold(old + correlations[atom] - lost, lam[atom], nonnegative)
            iterates[sweep, atom], last, pending = new, entries, new - old
    if pending:
        add_scaled(change, pending, last)


@step
def _add_and_dot(target: Array, scale: float, added: Array, other: Array) -> float:
    factor, total = target.dtype.type(scale), target.dtype.type(0)
    for i in range(target.size):
        target[i] += factor * added[i]
        total += target[i] * other[i]
    return total


@kernel
def _add_atoms(atoms: Array, rows: Array, weights: Array, fit: Array) -> None:
    add_rows(fit, 1.0, atoms, rows, weights)


@kernel
def _scale_rows(atoms: Array, rows: Array, factors: Array, out: Array) -> None:
    for i in range(rows.size):
        source, target = atoms[rows[i]], out[i]
        for j in range(source.size):
            target[j] = factors[i] * source[j]
