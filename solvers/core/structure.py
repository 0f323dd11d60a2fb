"""Complex values and joint supports, each reduced to real signals with groups of atoms.

A complex coefficient is a group of two real ones. Signals with a joint support are one long signal,
in whose code each row of X is a group.
"""

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms, Batch
from solvers.core.checks import Array
from solvers.core.codes import pack_codes
from solvers.core.dictionary import Dictionary, MatrixFree, as_dictionary, is_matrix_free, map_of
from solvers.core.missing import Solve, fill_missing
from solvers.core.operators import LinearMap
from solvers.core.problem import penalties
from solvers.core.result import Result, packed

# Multiplication by i, of a real part followed by an imaginary one.
_QUARTER_TURN = np.array([[0, -1], [1, 0]], np.int8)


def is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        with suppress(ValueError):  # a ragged list is refused later, by its name
            return bool(np.iscomplexobj(value))
    return getattr(getattr(value, "dtype", None), "kind", None) == "c"


def is_structured(A: Any, b: Any, options: dict[str, Any]) -> bool:
    has_groups = options.get("groups") is not None or bool(options.get("joint"))
    return has_groups or is_complex(A) or is_complex(b)


def solve_structured(
    solve: Solve,
    A: Atoms,
    b: ArrayLike,
    *,
    groups: ArrayLike | None = None,
    joint: bool = False,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Call `solve` on real values, with `labels` from 0 and one `lam` for each of its atoms."""
    layout = RealProblem(A, b, mask, groups, joint)
    if layout.is_complex and options.get("nonnegative"):
        raise ValueError("nonnegative has no meaning for complex values")
    if np.ndim(options.get("lam", 0)):
        options["lam"] = layout.penalties(options["lam"])
    if options.get("x0") is not None:
        options["x0"] = layout.real_codes(np.asarray(options["x0"]))
    if callback := options.get("callback"):
        options["callback"] = lambda x: callback(layout.given_codes(x))
    problem = layout.dictionary, layout.signals
    return layout.result(solve(*problem, labels=layout.labels, mask=layout.missing, **options))


class RealProblem:
    """The real problem, and the way back from its codes."""

    def __init__(
        self, A: Atoms, b: ArrayLike, mask: ArrayLike | None, groups: ArrayLike | None, joint: bool
    ) -> None:
        self.is_complex = is_complex(A) or is_complex(b)
        parts, values = 1 + self.is_complex, np.asanyarray(b)
        filled, missing = fill_missing(values.real, mask)
        if self.is_complex:
            filled = _interleaved(filled + 1j * fill_missing(values.imag, mask)[0])
            missing = np.atleast_1d(missing).repeat(2, axis=0)
        self._source = _real_dictionary(A) if self.is_complex else as_dictionary(A)
        if filled.shape[:1] != self._source.shape[:1]:
            n = self._source.shape[0] // parts
            raise ValueError(f"b must have shape ({n},) or ({n}, p) like A, not {values.shape}")
        self._batch, self._missing = Batch.of(self._source, filled), missing
        self.is_joint = bool(joint) and len(self._batch) > 1
        self.n_atoms = self._source.shape[1] // parts
        self._groups = _labels(groups, self.n_atoms)
        self.dictionary, self.signals = self._source, filled
        if self.is_joint:
            stacked = Stacked(self._source._precise, len(self._batch))
            self.dictionary, self.signals = MatrixFree(stacked, self._source.dtype), filled.ravel()
        self.missing = missing.reshape(self.signals.shape) if missing.any() else None
        self.labels = self._groups.repeat(self.dictionary.shape[1] // self.n_atoms)

    def penalties(self, lam: ArrayLike) -> Array:
        each = "atom" if self._groups.max() + 1 == self.n_atoms else "group"
        return penalties(lam, self._groups.max() + 1, each)[self.labels]

    def real_codes(self, codes: Array) -> Array:
        if codes.shape not in ((self.n_atoms,), (self.n_atoms, len(self._batch))):
            m, p = self.n_atoms, len(self._batch)
            raise ValueError(f"x0 must have shape ({m},) or ({m}, {p}), not {codes.shape}")
        codes = _interleaved(codes) if self.is_complex else codes
        if self.is_joint:
            return np.broadcast_to(codes.T, (len(self._batch), len(codes))).T.ravel()
        return codes

    def given_codes(self, codes: Array) -> Array:
        codes = codes.reshape(-1, len(self._batch)) if self.is_joint else codes
        return codes[::2] + 1j * codes[1::2] if self.is_complex else codes

    def result(self, real: Result) -> Result:
        """Signals with a joint support share all but their codes and residuals."""
        if not (self.is_complex or self.is_joint):
            return real
        residuals, copies = np.atleast_1d(real.residual), 1
        if self.is_joint:
            copies = len(self._batch)
            fits = self._source._precise._synthesize(real.coef.reshape(-1, copies).T)
            residuals = np.linalg.norm((self._batch.signals - fits) * ~self._missing.T, axis=1)
        rows, codes = np.atleast_2d(self.given_codes(real.coef).T), packed(real)
        codes = pack_codes(rows, codes.n_iter.repeat(copies), codes.stops.repeat(copies))
        gaps = None if real.gap is None else np.repeat(real.gap, copies)
        return Result(codes, self.n_atoms, self._batch.single, residuals, gaps)


def _labels(groups: ArrayLike | None, n_atoms: int) -> Array:
    if groups is None:
        return np.arange(n_atoms)
    if np.shape(groups) != (n_atoms,):
        raise ValueError(f"groups must hold {n_atoms} labels, one per atom; not {np.shape(groups)}")
    return np.unique(groups, return_inverse=True)[1]


def _interleaved(values: Array) -> Array:
    """Each row becomes two: its real part, and its imaginary part."""
    values = np.atleast_1d(values)
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


def _real_dictionary(A: Any) -> Dictionary:
    """It maps interleaved codes to interleaved signals, as A maps complex ones."""
    if isinstance(A, Dictionary) and A._is_stored:
        A = A.matrix
    if not is_matrix_free(A):
        matrix = np.asarray(A) if is_complex(A) else Dictionary(A).matrix
        if matrix.ndim != 2:
            raise ValueError(f"A must be a matrix with atoms as columns, not shape {matrix.shape}")
        pairs = np.stack([matrix.T, 1j * matrix.T], axis=1).reshape(-1, len(matrix))
        return Dictionary(np.ascontiguousarray(pairs).view(pairs.real.dtype).T)
    if not is_complex(A):
        real = as_dictionary(A)
        return MatrixFree(Stacked(real._precise, 2), real.dtype)
    dtype = np.finfo(A.dtype).dtype
    if hasattr(A, "tocsc"):
        from scipy.sparse import kron

        return MatrixFree(kron(A.real, np.eye(2)) + kron(A.imag, _QUARTER_TURN), dtype)

    def on_pairs(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda pairs: _interleaved(np.ravel(product(pairs[::2] + 1j * pairs[1::2])))

    shape = 2 * A.shape[0], 2 * A.shape[1]
    products = {"matvec": on_pairs(A.matvec), "rmatvec": on_pairs(A.rmatvec)}
    return MatrixFree(SimpleNamespace(shape=shape, **products), dtype)


class Stacked(LinearMap):
    """X ↦ AX for `width` signals at once, with both matrices flattened row by row."""

    def __init__(self, source: Dictionary, width: int) -> None:
        self.source, self.width, self.norms = source, width, source.norms.repeat(width)
        self.shape = source.shape[0] * width, source.shape[1] * width
        self._is_thread_safe = source._is_thread_safe

    def _correlate(self, signals: Array) -> Array:
        return self._by_column(self.source._correlate, signals)

    def _synthesize(self, codes: Array) -> Array:
        return self._by_column(self.source._synthesize, codes)

    def _by_column(self, product: Callable[[Array], Array], rows: Array) -> Array:
        count = len(rows)
        columns = rows.reshape(count, -1, self.width).mT.reshape(count * self.width, -1)
        return product(columns).reshape(count, self.width, -1).mT.reshape(count, -1)

    def _atoms(self, indices: Array) -> Array:
        atoms, columns = np.divmod(indices, self.width)
        spread = self.source._atoms(atoms)[..., None] * np.eye(self.width)[columns][..., None, :]
        return spread.reshape(*np.shape(indices), self.shape[0])

    def _with_true_norms(self) -> LinearMap:
        measured = self.source._with_true_norms
        return self if measured is self.source else Stacked(measured, self.width)


def unstacked(dictionary: Dictionary) -> tuple[Dictionary, int]:
    """A and the number of signals, for a solver that can share its work between them."""
    stacked = map_of(dictionary)
    return (stacked.source, stacked.width) if isinstance(stacked, Stacked) else (dictionary, 1)
