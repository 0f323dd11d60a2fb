"""K-SVD: code the signals, then refit each atom and its coefficients to what the others leave.

The rank-one fit is one step of the power method (Rubinstein, Zibulevsky and Elad, 2008).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from solvers.core.checks import Array
from solvers.core.result import Result
from solvers.kernels.jit import kernel, step
from solvers.kernels.vectors import add_scaled, copy, dot
from solvers.learning.atoms import atoms_to_replace, block_size, replace_atoms

Coder = Callable[[Array, Array], Result]

# An atom that fewer signals use would only learn their noise.
_MIN_USES = 4


class KSvd:
    """It updates `atoms`, which are rows, in place."""

    def __init__(self, atoms: Array, coder: Coder, floor: float) -> None:
        self.atoms, self.coder, self.floor, self.n_updates = atoms, coder, floor, 0
        self.batch_size = block_size(atoms.shape[1])

    def batches(self, block: Array) -> Iterator[Array]:
        yield block

    def update(self, signals: Array, may_replace: bool) -> float:
        """Return the signals' total loss, and overwrite them with their residuals."""
        result = self.coder(self.atoms.T.copy(), signals.T)
        codes = result.sparse.tocsr()
        starts, users = codes.indptr.astype(np.int64), codes.indices.astype(np.int32, copy=False)
        weights = codes.data.astype(signals.dtype, copy=False)
        _update(
            self.atoms, starts, users, weights, signals, np.empty_like(self.atoms[0]), self.floor
        )
        self.n_updates += 1
        error = float(np.mean(result.residual**2))
        if may_replace:
            usage = codes.power(2).mean(axis=1)
            poor = atoms_to_replace(self.atoms, usage, error, self.n_updates)
            replace_atoms(self.atoms, poor, signals, self.floor)
        return len(signals) * error / 2


@kernel
def _update(
    atoms: Array,
    starts: Array,
    users: Array,
    weights: Array,
    residuals: Array,
    direction: Array,
    floor: float,
) -> None:
    """`users` and `weights` hold each atom's signals and coefficients, from `starts`."""
    for j in range(len(atoms)):
        for use in range(starts[j], starts[j + 1]):
            add_scaled(residuals[users[use]], -weights[use], atoms[j])
    for j in range(len(atoms)):
        atom, own = atoms[j], slice(starts[j], starts[j + 1])
        if own.stop - own.start >= _MIN_USES:
            _refit_atom(atom, users[own], weights[own], residuals, direction, floor)


@step
def _refit_atom(
    atom: Array, users: Array, weights: Array, residuals: Array, direction: Array, floor: float
) -> None:
    scale = math.sqrt(dot(weights, weights))
    if scale == 0:
        return
    copy(direction, atom)
    for use in range(users.size):
        add_scaled(direction, weights[use] / scale / scale, residuals[users[use]])
    for i in range(direction.size):
        direction[i] = max(direction[i], floor)
    norm = math.sqrt(dot(direction, direction))
    if norm == 0:
        return
    for i in range(direction.size):
        direction[i] /= norm
    for use in range(users.size):
        residual = residuals[users[use]]
        add_scaled(residual, weights[use], atom)
        add_scaled(residual, -max(dot(residual, direction), floor), direction)
    copy(atom, direction)
