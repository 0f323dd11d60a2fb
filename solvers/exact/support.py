"""A support as a QR factorisation of its atoms.

A Gram matrix squares the atoms' condition number, and so loses half the digits. This loses none.
"""

import numpy as np
from numpy.linalg import norm
from scipy.linalg import qr_delete, solve_triangular

from solvers.core.checks import Array
from solvers.core.dictionary import Dictionary

# An atom is independent if this fraction of its norm lies outside the span of the others.
MIN_INDEPENDENCE = 1e-13
# Past this many entries of Q, a support is too large to be held.
_MAX_ENTRIES = 2**26


class Support:
    """Some atoms, each with a sign, and one signal. Q has orthonormal columns."""

    def __init__(self, dictionary: Dictionary, signal: Array) -> None:
        self.dictionary, self.signal = dictionary, signal
        self.atoms, self.signs = np.empty(0, np.intp), np.empty(0)
        self.q, self.r = np.empty((len(signal), 0), order="F"), np.empty((0, 0))
        self.capacity = min(*dictionary.shape, _MAX_ENTRIES // len(signal))

    def __len__(self) -> int:
        return len(self.atoms)

    def add(self, atom: int, sign: float, min_independence: float = MIN_INDEPENDENCE) -> bool:
        """Give `atom` the next slot, unless less than this fraction is out of the span."""
        size, column = len(self), self.column(atom)
        known, new = self.split(column)
        new_norm = norm(new)
        if new_norm <= min_independence * norm(column) or size == self.capacity:
            return False
        q, r = np.empty((len(new), size + 1), order="F"), np.zeros((size + 1, size + 1))
        q[:, :size], q[:, size] = self.q, new / new_norm
        r[:size, :size], r[:size, size], r[size, size] = self.r, known, new_norm
        self.q, self.r = q, r
        self.atoms, self.signs = np.append(self.atoms, atom), np.append(self.signs, sign)
        return True

    def remove(self, slot: int) -> None:
        size = len(self) - 1
        if slot < size:
            self.q, self.r = qr_delete(self.q, self.r, slot, which="col", check_finite=False)
        self.q, self.r = self.q[:, :size], self.r[:size, :size]
        self.atoms, self.signs = np.delete(self.atoms, slot), np.delete(self.signs, slot)

    def column(self, atom: int) -> Array:
        return self.dictionary._atoms(np.array([atom]))[0]

    def split(self, vector: Array) -> tuple[Array, Array]:
        """A vector's coordinates on Q, and the rest of it. Twice is enough (Kahan and Parlett)."""
        known = vector @ self.q
        rest = vector - self.q @ known
        more = rest @ self.q
        return known + more, rest - self.q @ more

    def fit(self, vector: Array) -> tuple[Array, Array]:
        """The least-squares code of a vector, and its residual."""
        known, rest = self.split(vector)
        return self._solve(known, 0), rest

    def shrinkage(self, lam: Array) -> tuple[Array, Array]:
        """What penalties take from the least-squares code, and what they add to its residual."""
        half = self._solve(lam[self.atoms] * self.signs, 1)
        return self._solve(half, 0), self.q @ half

    def _solve(self, vector: Array, transpose: int) -> Array:
        if not len(self):
            return vector
        return np.asarray(solve_triangular(self.r, vector, trans=transpose, check_finite=False))
