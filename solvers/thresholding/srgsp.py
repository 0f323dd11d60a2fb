"""Stochastic recursive gradient support pursuit."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.batch import Atoms
from solvers.core.checks import Array
from solvers.core.interface import public
from solvers.core.result import Result
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import dot
from solvers.thresholding.search import (
    Scratch,
    Search,
    ThresholdingOptions,
    merge_support,
    new_scratch,
    prune,
    solve_sparse,
    sparse_atoms,
)

# η times the largest squared row norm on the merged support. Above 1, the recursion is unstable.
_STEP = 0.5
# The first step is shortened if one direction holds more than this fraction of ‖A‖² (Frobenius).
_MAX_SPECTRAL_FRACTION = 0.03


@public
def srgsp(A: Atoms, b: ArrayLike, **options: Unpack[ThresholdingOptions]) -> Result:
    """Minimise ‖b − Ax‖ over codes of `n_nonzero` atoms, by stochastic recursive gradients.

    Each round merges the support with the 2s steepest atoms, takes 2n cheap steps on those
    alone, each from one random row of A, and keeps the s largest coefficients. That is three
    passes over the data. The step length comes from the rows' norms on the merged support, and
    shortens after a round that fails.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (n, m), or Dictionary
        Over a sparse matrix, a step costs only as much as its row has nonzeros.
    b : array_like of shape (n,) or (n, p)
    n_nonzero : int, optional
        s; by default a quarter of the smaller side of A.
    max_residual : float, optional
        Stop once ‖b − Ax‖ is at most this. Without `n_nonzero`, polishing adds atoms until it is.
    debias : bool, default True
        Finish with a least-squares fit on the support.
    tol : float, default 1e-3
        Stop after five rounds in a row that each lower ‖b − Ax‖² by less than this fraction.
    polish : bool, default True
        Let the exact active-set step finish a code that fails verification.
    rng : int, Generator or None, default 0
        The seed; None takes a fresh one.
    max_iter, n_jobs : int, optional
        The most rounds, and the threads.

    References
    ----------
    Shang, Wei, Liu, Liu, Wang and Jiao, "Stochastic Recursive Gradient Support Pursuit and Its
    Sparse Representation Applications", 2020, §3.

    Examples
    --------
    >>> import numpy as np
    >>> A = np.random.default_rng(0).normal(size=(40, 100))
    >>> srgsp(A, 2 * A[:, 7] - A[:, 90], n_nonzero=2).coef.nonzero()
    (array([ 7, 90]),)
    """
    return solve_sparse(_Srgsp, A, b, **options)


class _Srgsp(Search):
    def initial_step_scale(self) -> float:
        """Long steps on coherent atoms give coefficients that cancel until some are pruned."""
        direction = self.unit._atoms(np.argmax(self.unit.norms > 0, keepdims=True))
        for _ in range(3):  # the power method
            direction = self.unit._synthesize(self.unit._correlate(direction))
            direction /= (eigenvalue := float(np.linalg.norm(direction))) or 1
        return _MAX_SPECTRAL_FRACTION / max(eigenvalue / self.unit.shape[1], _MAX_SPECTRAL_FRACTION)

    def improve(self, correlations: Array) -> None:
        if self.unit._is_matrix_free:
            self._improve_over_sparse_rows(correlations)
            return
        n, scratch = self.unit.shape[0], new_scratch(self.unit, self.settings.sparsity)
        block = np.zeros((n + 2, -(-scratch.support.size // 32) * 32), self.unit.dtype)
        _round(
            self.unit.matrix,
            correlations,
            self.x,
            self.draw_rows(2 * n),
            _STEP * self.step_scale,
            scratch,
            block,
        )

    def _improve_over_sparse_rows(self, correlations: Array) -> None:
        n, sparsity = self.unit.shape[0], self.settings.sparsity
        rows = self.draw_rows(2 * n)
        for x, gradient, scale in zip(self.x, correlations, self.step_scale, strict=True):
            scores = np.where(x, np.inf, np.abs(gradient))
            size = min(int(np.count_nonzero(x)) + 2 * sparsity, len(x))
            support = np.argpartition(-scores, size - 1)[:size]
            atoms, z = sparse_atoms(self.unit, support), x[support]
            if max_squared_norm := atoms.power(2).sum(axis=1).max():
                entries = atoms.indptr.astype(np.int64), atoms.indices.astype(np.int64), atoms.data
                step_size, last = _STEP * scale / max_squared_norm, np.zeros(size, np.int64)
                _recurse_lazily(*entries, rows, z, gradient[support], last, step_size, n)
                z[np.argsort(-np.abs(z))[sparsity:]] = 0
                x[support] = z


@kernel
def _round(
    matrix: Array,
    correlations: Array,
    codes: Array,
    rows: Array,
    steps: Array,
    scratch: Scratch,
    block: Array,
) -> None:
    """`block` takes the merged atoms, padded with zeros to whole vectors, and two more rows."""
    n = len(matrix)
    z, gradient = block[n], block[n + 1]
    for signal in range(len(codes)):
        x = codes[signal]
        support = scratch.support[
            : merge_support(x, correlations[signal], 2 * scratch.kept.size, scratch)
        ]
        max_squared_norm = 0.0
        for row in range(n):
            _gather(block[row], matrix[row], support)
            max_squared_norm = max(max_squared_norm, dot(block[row], block[row]))
        if max_squared_norm > 0:
            _gather(z, x, support)
            _gather(gradient, correlations[signal], support)
            _recurse(block, rows, z, gradient, steps[signal] / max_squared_norm, n)
            prune(x, support, z, scratch)


@step
def _gather(out: Array, values: Array, support: Array) -> None:
    for place in range(support.size):
        out[place] = values[support[place]]
    for place in range(support.size, out.size):
        out[place] = 0


@step
def _recurse(block: Array, rows: Array, z: Array, descent: Array, step_size: float, n: int) -> None:
    """g ← g + ∇fᵢ(z) − ∇fᵢ(z before), which for squares is g − η·aᵢaᵢᵀg. `descent` is −n·g."""
    real = z.dtype.type
    advance = real(step_size / n)
    for row in rows:
        sample = block[row]
        overlap = real(step_size) * dot(sample, descent)
        for j in range(z.size):
            z[j] += advance * descent[j]
            descent[j] -= overlap * sample[j]


@kernel
def _recurse_lazily(
    starts: Array,
    columns: Array,
    values: Array,
    rows: Array,
    z: Array,
    descent: Array,
    last: Array,
    step_size: float,
    n: int,
) -> None:
    """The same steps, at the cost of each row's nonzeros. A coefficient catches up, from the step
    that it had `last`, only when its gradient is about to change."""
    for taken, row in enumerate(rows):
        overlap = 0.0
        for entry in range(starts[row], starts[row + 1]):
            overlap += step_size * values[entry] * descent[columns[entry]]
        for entry in range(starts[row], starts[row + 1]):
            j = columns[entry]
            z[j] += (taken + 1 - last[j]) * step_size / n * descent[j]
            descent[j], last[j] = descent[j] - overlap * values[entry], taken + 1
    for j in range(z.size):
        z[j] += (rows.size - last[j]) * step_size / n * descent[j]
